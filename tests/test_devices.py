import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose

import jaxfem as fem
from jaxfem.__main__ import main
from jaxfem.core.devices import elsewhere

V = fem.FunctionSpace(fem.unit_square(12), 2)
ZERO = fem.Function(V, jnp.zeros(V.num_nodes))
NONLINEAR = lambda k: fem.dx(lambda u, v: (k + u.value**2) * u.grad @ v.grad - v.value)
SOLVES = {
    "poisson": lambda k: fem.solve_poisson(V, k, 1.0, dirichlet=0.0, solver=fem.CG()).values,
    "nonlinear": lambda k: fem.solve_nonlinear(NONLINEAR(k), ZERO, dirichlet=0.0).values,
    "transient": lambda k: fem.solve_transient(MASS, k * STIFFNESS, ZERO, [0, 1, 2], dirichlet=1.0),
}

SHARDED = """
import jax
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp, numpy as np, jaxfem as fem
from jax.sharding import PartitionSpec as P

devices, V = jax.sharding.Mesh(jax.devices(), ("batch",)), fem.FunctionSpace(fem.interval(450))
small = fem.interpolate(0.0, fem.FunctionSpace(fem.interval(4)))

def poisson(k, a):
    return fem.solve_poisson(V, k * a, lambda x: a * x[0], dirichlet=a)(a / 4)

def transient(k, a):
    flux = jax.grad(lambda g: k * g @ g + a * (g @ g) ** 2)
    F = fem.dx(lambda u, v: flux(u.grad) @ v.grad - v.value)
    m = fem.dx(lambda u, v: u.value * v.value)
    return fem.solve_transient(m, F, small, [0, 0.1, 0.2], dirichlet=0.0)[-1, 2]

def over_devices(function):
    return jax.shard_map(function, mesh=devices, in_specs=(P(), P("batch")), out_specs=P("batch"))

a = np.linspace(1, 2, 8)
for experiment in poisson, transient:
    batch = jax.vmap(experiment, (None, 0))
    step = lambda f: jax.jit(jax.value_and_grad(lambda k, a: jnp.sum(f(k, a) ** 2), (0, 1)))(2.0, a)
    for one, four in zip(*(jax.tree.leaves(step(f)) for f in (batch, over_devices(batch)))):
        np.testing.assert_allclose(one, four, rtol=1e-8, equal_nan=False)
sharded = jax.jit(over_devices(jax.vmap(poisson, (None, 0))))
assert "all_reduce" not in sharded.lower(2.0, a).as_text()

def spread(k, a):
    predict = lambda x: a * x * (np.arange(30) == 0)
    return fem.laplace_posterior(predict, np.ones(30), noise=1, prior_precision=k, rank=2).std[0]

found = jax.jit(over_devices(jax.vmap(spread, (None, 0))))(2.0, a)
np.testing.assert_allclose(found, (2 + a**2) ** -0.5, equal_nan=False)

middle = lambda k, a: fem.solve_poisson(small.space, k, a, dirichlet=0.0)(0.5)
batch = over_devices(jax.vmap(middle, (None, 0)))
result = fem.fit(lambda k: jnp.sum((batch(k, a) - a / 24) ** 2), 1.0, progress=False)
np.testing.assert_allclose(result.params, 3, rtol=1e-7, equal_nan=False)
print("equal")
"""


def run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


@pytest.mark.parametrize("kind", SOLVES)
def test_gradients_lower_for_gpus_and_tpus_with_no_callback(kind):
    step = jax.jit(jax.value_and_grad(lambda k: jnp.sum(SOLVES[kind](k) ** 2)))
    with elsewhere(True):
        text = jax.export.export(step, platforms=["cuda", "tpu"])(2.0).mlir_module()
    assert "callback" not in text


def test_the_fence_between_products_is_for_cpus_only():
    step = jax.jit(SOLVES["poisson"])
    cpu, cuda = (jax.export.export(step, platforms=[p])(2.0).mlir_module() for p in ("cpu", "cuda"))
    fence = "optimization_barrier" if jax.__version_info__ >= (0, 11, 2) else "scatter"
    assert cpu.count(f"stablehlo.{fence}") > cuda.count(f"stablehlo.{fence}")


def test_a_warm_step_makes_no_transfer():
    step, k = jax.jit(jax.grad(lambda k: SOLVES["poisson"](k).sum())), jnp.array(2.0)
    expected = step(k)
    with jax.transfer_guard("disallow"):
        again = step(k).block_until_ready()
    assert again == expected


def test_a_batch_shards_over_four_devices():
    assert run(SHARDED) == "equal\n"


@pytest.mark.parametrize("kind", ["default", "gmres", "eigenpairs", "float32"])
def test_every_iteration_works_under_shard_map(kind):
    """The two devices need different numbers of iterations."""
    V = fem.FunctionSpace(fem.interval(450))

    def solve(c):
        a = STIFFNESS + c[0] ** 2 * MASS
        if kind == "eigenpairs":
            return fem.eigenpairs(a, MASS, V, 1, dirichlet=0.0)[0]
        solver = fem.GMRES() if kind == "gmres" else None
        return fem.solve(a, 0, V, dirichlet=1.0, solver=solver)(0.5)[None]

    exact = lambda c: np.pi**2 + c**2 if kind == "eigenpairs" else 1 / jnp.cosh(c / 2)
    devices, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")
    sharded = jax.shard_map(solve, mesh=devices, in_specs=split, out_specs=split)

    def with_slopes(f):
        values, pull = jax.vjp(f, jnp.array([1.0, 6.0]))
        return values, *pull(values)

    with jax.enable_x64(kind != "float32"):
        found = jax.jit(lambda: with_slopes(sharded))()
        assert len(found[0].sharding.device_set) == 2
        assert_allclose(found, with_slopes(exact), rtol=2e-4)


def test_explicit_steps_and_moving_points_shard_and_lower_for_gpus():
    rest = fem.interpolate(0.0, fem.FunctionSpace(fem.interval(4)))

    def momentum(c):
        F = c * STIFFNESS - fem.dp(lambda v, x, t: x[0] * t * v.value, at=[c])
        options = {"scheme": "central_difference", "observe": lambda u, v: fem.integrate(v)}
        return fem.solve_dynamics(MASS, F, rest, rest, np.linspace(0, 1, 11), **options)[-1]

    devices, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")
    sharded = jax.shard_map(jax.vmap(momentum), mesh=devices, in_specs=split, out_specs=split)
    slopes = jax.jit(jax.grad(lambda c: sharded(c).sum()))(jnp.array([0.3, 0.6]))
    assert_allclose(slopes, 0.5)
    exported = jax.export.export(jax.jit(jax.grad(momentum)), platforms=["cuda", "tpu"])(0.3)
    assert "callback" not in exported.mlir_module()


def test_an_integrand_with_a_loop_outside_and_then_inside_shard_map():
    u = fem.interpolate(2.0, fem.FunctionSpace(fem.interval(4)))
    power = lambda u, k: jax.lax.fori_loop(0, 3, lambda _, c: c * u.value, k * u.value)
    integral = lambda k: fem.assemble(fem.dx(power, k=k[0]), u)[None]
    devices, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")
    sharded = jax.shard_map(integral, mesh=devices, in_specs=split, out_specs=split)
    assert_allclose(integral(jnp.ones(1)), [16])
    assert_allclose(jax.jit(sharded)(jnp.array([1.0, 2.0])), [16, 32])


def test_importing_changes_nothing():
    code = "import jax, sys; old = dict(jax.config.values); import jaxfem\n"
    assert (
        run(code + "print(old == jax.config.values, 'matplotlib' in sys.modules)") == "True False\n"
    )


def test_self_check_in_float32(float32, capsys):
    assert main() == 0 and "OK" in capsys.readouterr().out
