"""A term has one rule, whatever stands beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, check_derivatives, curved, hybrid, shaken, unit

import jaxfem as fem
from jaxfem.forms import bind

TERMS = [
    lambda u, v, k: k * u.value * v.value,
    lambda u, v, k: k * u.grad @ v.grad,
    lambda u, v, k: u.value * v.value / 0.3,
    lambda u, v, k: -u.grad @ v.grad,
    lambda u, v, k: u.value**7 * v.value,
    lambda u, v, k: (u.grad[0] - jnp.sin(u.value)) * v.value,
]
MESHES = {
    "quads": lambda: unit("quad", 2),
    "hexahedra": lambda: shaken(unit("hexahedron", 2), 0.15),
    "curved": lambda: curved(unit("triangle", 2)),
    "hybrid": lambda: hybrid(2, shake=0.1),
}
DENSITY = lambda x: jnp.exp(3 * x[0])


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("quads", fem.dx),
        ("hexahedra", fem.dx),
        ("curved", fem.dx),
        ("hybrid", fem.dx),
        ("curved", fem.ds),
    ],
)
def test_the_integral_of_a_sum_is_the_sum_of_the_integrals(name, measure):
    V = fem.FunctionSpace(MESHES[name]())
    u = fem.Function(V, np.random.default_rng(0).uniform(0.5, 1.5, V.num_nodes))
    together = measure(lambda u, v, k: 2 * sum(term(u, v, k) for term in TERMS), k=DENSITY)
    apart = 2 * sum(measure(term, k=DENSITY) for term in TERMS)
    assert_allclose(fem.assemble(together, u, V), fem.assemble(apart, u, V), rtol=1e-11)


def test_only_rules_that_differ_split_an_integrand():
    def points(integrand, mesh, **given):
        V = fem.FunctionSpace(mesh)
        return sorted(len(i.weights) for i in bind(fem.dx(integrand, **given), [V, V], mesh))

    both = lambda u, v, k: k * u.value * v.value + u.grad @ v.grad
    assert points(both, MESHES["hexahedra"](), k=2.0) == [8, 27]
    assert points(both, unit("hexahedron", 1), k=2.0) == [8]
    assert points(both, unit("hexahedron", 1), k=DENSITY) == [27]
    assert len(points(both, unit("triangle", 1), k=DENSITY)) == 1
    assert (
        len(points(lambda u, v, k: (u.value - k) * (u.value - k), MESHES["curved"](), k=DENSITY))
        == 1
    )


@pytest.mark.parametrize("x64", [True, False])
def test_an_insulated_body_keeps_its_temperature_in_a_loop_of_ones_own(x64):
    with jax.enable_x64(x64):
        V, dt = fem.FunctionSpace(shaken(unit("quad", 3), 0.1)), 1e-4
        a = fem.dx(lambda u, v, c: c * u.value * v.value / dt + c * u.grad @ v.grad, c=DENSITY)
        solve = fem.factorized(a, V)
        step = lambda _, u: solve(
            fem.dx(lambda v, old, c: c * old * v.value / dt, old=u, c=DENSITY)
        )
        end = jax.lax.fori_loop(0, 30, step, fem.interpolate(300.0, V))
    assert_allclose(end.values, 300, rtol=1e-10 if x64 else 1e-4)


def test_an_old_gradient_and_an_initial_strain_balance_the_stiffness():
    V = fem.FunctionSpace(MESHES["hexahedra"]())
    u, w = fem.interpolate(lambda x: x[0] * x[1], V), fem.interpolate(lambda x: x.sum(), V)
    for k in 2.0, DENSITY:
        a = fem.dx(lambda u, v, k: k * u.grad @ v.grad, k=k)
        for field, slopes in (u, u.grad), (w, np.ones(3)):
            L = fem.dx(lambda v, k, g: k * g @ v.grad, k=k, g=slopes)
            assert_allclose(fem.assemble(a - L, field, V), 0, atol=1e-13)


def test_a_mass_beside_stored_values_keeps_its_own_rule():
    mesh = fem.interval(2)
    V, old = fem.FunctionSpace(mesh), fem.interpolate(0.5, fem.QuadratureSpace(mesh, 0))
    u = fem.interpolate(lambda x: x[0], V)
    form = fem.dx(lambda u, old: u.value**2 + (u.grad[0] - old) * u.grad[0], old=old)
    assert_allclose(fem.assemble(form, u), 1 / 3 + 1 / 2)


def test_a_split_integrand_has_its_derivatives():
    mesh = unit("hexahedron", 1)
    bump = np.arange(len(mesh.points))[:, None] == 7

    def energy(p):
        V = fem.FunctionSpace(mesh.with_points(mesh.points + p[0] * bump))
        u = fem.Function(V, np.arange(8.0))
        return fem.assemble(fem.dx(lambda u: p[1] * u.value**2 + u.grad @ u.grad), u)

    check_derivatives(energy, [0.2, 1.5])


@pytest.mark.parametrize(("rule", "degree"), [(1, 2), (2, 1), (2, 2), (0, 1)])
def test_project_keeps_what_a_quadrature_space_can_hold(rule, degree):
    mesh = shaken(unit("quad", 2), 0.15)
    exact = lambda x: 1 + (rule > 1) * x[0]
    stored = fem.interpolate(exact, fem.QuadratureSpace(mesh, rule))
    V = fem.FunctionSpace(mesh, degree)
    assert_allclose(fem.project(stored, V).values, fem.interpolate(exact, V).values)


@pytest.mark.parametrize(
    "integrand",
    [
        lambda u, k, n: fem.mean(k * u.grad) @ n,
        lambda u, k, n: fem.mean(u.grad * u.value) @ jnp.array([1.0, 0.0]),
        lambda u, k, n: u.value @ n,
        lambda u, k, n: (k * n).sum(),
        lambda u, k, n: fem.jump(n),
        lambda u, k, n: fem.mean(jnp.arctan(k) * jnp.arcsinh(u.grad)) @ n,
        lambda u, k, n: fem.mean(jax.nn.softplus(k) * u.grad) @ n,
        lambda u, k, n: fem.mean(jnp.arange(4.0)[k.astype(int)] * u.grad) @ n,
        lambda u, k, n: fem.jump(fem.mean(u.grad)),
        lambda u, k, n: fem.mean(u.grad @ k),
        lambda u, k, n: fem.mean(jax.jit(lambda a, b: jnp.exp(a) * b)(k, u.grad)) @ n,
    ],
)
def test_in_the_plane_dS_refuses_what_would_be_a_shape_error_in_space(integrand):
    mesh = unit("quad", 2)
    u = fem.Function(fem.FunctionSpace(mesh), mesh.points[:, 1])
    with jax.numpy_rank_promotion("allow"), pytest.raises(ValueError, match="two sides"):
        fem.assemble(fem.dS(integrand, k=fem.per_cell(mesh, [1, 1, 3, 3])), u)


def test_dS_takes_sides_and_axes_that_are_kept_apart():
    mesh = unit("quad", 2)
    u = fem.Function(fem.FunctionSpace(mesh), mesh.points[:, 1])

    def flows(u, k, n):
        first, second = k
        weights = jnp.array([first, second]) / 2
        ways = fem.mean(k[:, None] * u.grad) @ n, fem.mean(k * (u.grad @ n)), weights @ u.grad @ n
        solved = jnp.linalg.solve(jnp.eye(2) + jnp.outer(n, n), u.grad.T).T
        tensors = jnp.stack([jnp.eye(2)] * 4)[k.astype(int)]
        others = jnp.stack([n, -n]) * u.grad + k[:, None] * solved + (tensors @ n) * u.grad
        return sum(ways) + 0 * jnp.sum(others + jnp.sort(u.grad[:, np.array([1, 0])], axis=1))

    assert_allclose(fem.assemble(fem.dS(flows, k=fem.per_cell(mesh, [1, 1, 3, 3])), u), 3 * 2)
