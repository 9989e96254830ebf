"""Programs that must give the same numbers on a sharded mesh as on one device.

Each takes the function that shards its mesh, or leaves it. As a script it compares them all:

    python tests/sharded_cases.py DEVICES [--processes 2] [--float32] [NAME ...]
"""

import argparse
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    CURLS,
    MASS,
    STIFFNESS,
    assert_allclose,
    assert_array_equal,
    curved,
    darcy,
    flux_and_potential,
    interior_penalty,
    mixed,
    scrambled,
    unstructured,
)

import jaxfem as fem

CASES = {}
LOAD = fem.dx(lambda v, x: jnp.sum(v.value) * (1 + x[0]))


def case(function):
    CASES[function.__name__] = function
    return function


def shuffled(mesh):
    """With points and cells in a random order, as bad as any mesher's."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(mesh.points))
    other = fem.Mesh(mesh.points[order], rng.permutation(np.argsort(order)[mesh.cells]))
    return other.with_groups(
        facets={"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 0.999}
    )


def with_gradient(function, *arguments):
    def loss(*arguments):
        values = jax.tree.leaves(function(*arguments))
        return sum(jnp.sum(x**2) for x in values), values

    return jax.jit(jax.grad(loss, range(len(arguments)), has_aux=True))(*arguments)


def hooke(u, v, E):
    strain = (u.grad + u.grad.T) / 2
    return E * jnp.sum((strain + jnp.trace(strain) * jnp.eye(len(strain))) * v.grad)


def stokes(u, v, mu):
    (u, p), (v, q) = u, v
    return mu * jnp.sum(u.grad * v.grad) - p.value * jnp.trace(v.grad) - q.value * jnp.trace(u.grad)


@case
def poisson(shard):
    mesh = shard(shuffled(unstructured(2, 24)))
    V = fem.FunctionSpace(mesh)

    def solve(alpha, f, h):
        conditions = {"dirichlet": {"left": lambda x: h * x[1]}, "robin": {"right": (h, 1.0)}}
        u = fem.solve_poisson(V, fem.per_cell(mesh, alpha), fem.Function(V, f), **conditions)
        return u, u(np.array([[0.3, 0.7], [0.9, 0.1]]))

    return with_gradient(solve, 1 + mesh.centroids[:, 0], V.points[:, 1], 2.0)


@case
def several_split_levels(shard):
    V = fem.FunctionSpace(shard(fem.unit_square(150)))
    a = STIFFNESS + fem.dx(lambda u, v: 3 * u.grad[0] * v.value)
    return with_gradient(lambda k: fem.solve(a + k * MASS, LOAD, V, dirichlet=0.0), 2.0)


@case
def elasticity(shard):
    mesh = shard(fem.box(24, 6, 6, upper=(4, 1, 1), cell="hexahedron"))
    V = fem.FunctionSpace(mesh, shape=(3,))
    held = {"left": (0.0, None, None), "bottom": (None, 0.0, None), "front": (None, None, 0.0)}
    pull = fem.ds(lambda v, n: n @ v.value, "right")

    def solve(E):
        a = fem.dx(hooke, E=fem.per_cell(mesh, E))
        return fem.solve(a, pull, V, dirichlet=held, solver=fem.CG())

    return with_gradient(solve, 1 + mesh.centroids[:, 1])


@case
def higher_degree_and_shape(shard):
    mesh = shard(curved(fem.unit_square(12)))

    def solve(points):
        V = fem.FunctionSpace(mesh.with_points(points), 3)
        u = fem.solve_poisson(V, lambda x: 1 + x[0], 1.0, dirichlet=0.0)
        return u, fem.integrate(u)

    return with_gradient(solve, mesh.points)


@case
def jumps(shard):
    mesh = shard(scrambled(fem.unit_square(9)))
    V = fem.FunctionSpace(mesh, 1, family=fem.DiscontinuousElement, periodic={"left": "right"})

    def solve(k):
        k = fem.per_cell(mesh, k)
        return fem.solve(interior_penalty(mesh, 1, k, on="top"), LOAD, V), fem.tikhonov(k)

    return with_gradient(solve, 1 + mesh.centroids[:, 0])


@case
def edge_elements(shard):
    mesh = shard(scrambled(fem.unit_cube(4)))
    V = fem.FunctionSpace(mesh, 2, family=fem.NedelecElement)

    def solve(points):
        W = fem.FunctionSpace(mesh.with_points(points), 2, family=fem.NedelecElement)
        return fem.solve(CURLS + 9 * MASS, LOAD, W, dirichlet={"left": (0.0, 1.0, 2.0)}).values

    field = fem.interpolate(lambda x: jnp.sin(jnp.roll(x, 1)), V)
    return with_gradient(solve, mesh.points), fem.integrate(fem.derived(lambda u: u.curl, field))


@case
def fluxes_and_complex_numbers(shard):
    mesh = shard(scrambled(fem.unit_square(14)))
    spaces, V = flux_and_potential(mesh, 1), fem.FunctionSpace(mesh, 2)

    def solve(k):
        flow = fem.solve(darcy(k), fem.dx(lambda v: -v[1].value), spaces)
        u = fem.solve(STIFFNESS - (k + 3j) * MASS, LOAD, V, dirichlet={"left": 1j})
        return flow, u.real, u.imag

    return with_gradient(solve, 2.0)


@case
def cells_of_several_types(shard):
    V = fem.FunctionSpace(shard(mixed(22)), 2)
    alpha = {(lambda x: True): lambda x: 2 + x[1], (lambda x: x[0] < 0.2): 5.0}
    return fem.solve_poisson(V, alpha, 1.0, robin=(1.0, 0.5))


@case
def periodic_with_a_null_space(shard):
    V = fem.FunctionSpace(shard(fem.unit_square(24)), periodic={"left": "right"})
    f = lambda k: lambda x: jnp.sin(2 * np.pi * x[0]) * (k + x[1])
    return with_gradient(lambda k: fem.solve_poisson(V, k, f(k)), 2.0)


@case
def nonlinear(shard):
    V = fem.FunctionSpace(shard(shuffled(fem.unit_square(22))))

    def solve(k):
        F = fem.dx(lambda u, v: (k + u.value**2) * u.grad @ v.grad - 9 * v.value)
        F += fem.ds(lambda u, v: u.value**4 * v.value, "right")
        return fem.solve_nonlinear(F, fem.interpolate(0.0, V), dirichlet={"left": 1.0})

    return with_gradient(solve, 0.5)


@case
def transient(shard):
    V = fem.FunctionSpace(shard(shuffled(fem.unit_square(22))))
    u0, times = fem.interpolate(lambda x: x[0] * x[1], V), np.linspace(0, 0.1, 4)

    def run(k):
        F = k * STIFFNESS - fem.dx(lambda v, f: f * v.value, f=lambda x, t: k * t * x[0])
        observe = lambda u: (u, fem.integrate(u), u(np.array([0.4, 0.6])))
        return fem.solve_transient(
            MASS, F, u0, times, dirichlet={"left": lambda t: t}, observe=observe
        )

    return with_gradient(run, 2.0)


@case
def dynamics(shard):
    V = fem.FunctionSpace(shard(fem.unit_square(22)))
    u0, times = fem.interpolate(lambda x: x[0], V), np.linspace(0, 0.02, 4)
    options = {"dirichlet": {"left": 0.0}}
    observe = lambda u, v: fem.integrate(v)
    return [
        fem.solve_dynamics(MASS, STIFFNESS, u0, 1.0, times, **options),
        fem.solve_dynamics(
            MASS, STIFFNESS, u0, u0, times, scheme="central_difference", observe=observe
        ),
    ]


@case
def flow(shard):
    mesh = shard(fem.unit_square(12))
    spaces = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)
    lid = {(lambda x: True): 0.0, "top": lambda x: jnp.array([x[0] * (1 - x[0]), 0])}
    options = {"dirichlet": (lid, None), "nullspace": [(None, fem.interpolate(1.0, spaces[1]))]}

    def solve(mu):
        a = fem.dx(stokes, mu=fem.per_cell(mesh, mu))
        return fem.solve(a, 0, spaces, solver=fem.GMRES(), **options)

    return with_gradient(solve, 1 + mesh.centroids[:, 0])


@case
def single_points(shard):
    V = fem.FunctionSpace(shard(shuffled(fem.unit_square(22))))
    spring = lambda u, v: 5 * u.value * v.value

    def solve(x):
        a = STIFFNESS + fem.dp(spring, at=x / 2) + fem.dp(spring, at=[[0.5, 0.5], [0.9, 0.8]])
        u = fem.solve(a, fem.dp(lambda v: v.value, at=x), V, dirichlet=0.0)
        return u, u(x[::-1])

    return with_gradient(solve, np.array([0.31, 0.74]))


@case
def batches_and_second_derivatives(shard):
    V = fem.FunctionSpace(shard(fem.unit_square(22)))

    def mean(k):
        return fem.integrate(fem.solve_poisson(V, lambda x: k[0] + k[1] * x[0], 1.0, dirichlet=0.0))

    return jax.jit(jax.vmap(jax.hessian(mean)))(np.array([[1.0, 2.0], [3.0, 0.5]]))


@case
def assembly(shard):
    mesh = shard(shuffled(fem.unit_square(5)))
    V, Q = fem.FunctionSpace(mesh, 2), fem.QuadratureSpace(mesh, 2)
    u, c = fem.interpolate(lambda x: jnp.sin(x[0] + 2 * x[1]), V), fem.ConstantSpace(mesh)
    flux = fem.derived(lambda u, x, k: k * x[0] * u.grad, u, k=fem.interpolate(2.0, c))
    looped = lambda u: jax.lax.fori_loop(0, 3, lambda _, y: y * jax.nn.relu(u.value), 1.0)
    stored = fem.dx(lambda v, q: q * v.value, q=fem.interpolate(u, Q))
    elsewhere = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.unit_square(3)))
    return (
        fem.integrate(flux),
        fem.assemble(fem.dx(looped) + fem.ds(lambda u, n: u.grad @ n, "left"), u),
        fem.assemble(stored + fem.dp(lambda v: v.value, at=[0.2, 0.3]), V),
        fem.assemble(STIFFNESS, V, V).todense(),
        fem.assemble(LOAD, V, local=True),
        fem.errornorm(u, elsewhere),
        fem.total_variation(fem.per_cell(mesh, mesh.centroids[:, 0])),
        fem.project(flux, fem.FunctionSpace(mesh, 0, (2,), fem.DiscontinuousElement)),
    )


@case
def within_other_work(shard):
    """An integral inside an integrand, a callable, and a user's own `shard_map`."""
    u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(shard(fem.unit_square(5))))
    centred = lambda x: x[1] - fem.integrate(u)
    form = fem.dx(lambda v, f: f * fem.integrate(u) * v.value, f=centred)
    devices, split = jax.sharding.Mesh(jax.devices(), ["batch"]), jax.P("batch")
    scaled = jax.vmap(lambda k: fem.integrate(k * u))
    batch = jax.shard_map(scaled, mesh=devices, in_specs=split, out_specs=split)
    return fem.assemble(form, u.space), jax.jit(lambda k: batch(k).sum())(np.arange(devices.size))


@case
def a_coefficient_that_the_user_has_split(shard):
    mesh = shard(fem.unit_square(12))
    devices = jax.sharding.Mesh(jax.devices(), ["cells"])
    alpha = jax.device_put(1 + mesh.centroids[:, 0], jax.NamedSharding(devices, jax.P("cells")))
    V = fem.FunctionSpace(mesh)
    solve = lambda alpha: fem.solve_poisson(V, fem.per_cell(mesh, alpha), 1.0, dirichlet=0.0)
    return solve(alpha)(np.array([0.5, 0.5])), jax.jit(lambda x: fem.integrate(solve(x)))(alpha)


@case
def a_loop_of_the_user(shard):
    V = fem.FunctionSpace(shard(fem.unit_square(22)))

    @jax.checkpoint
    def step(u, k):
        source = fem.dx(lambda v, u: jnp.cos(u) * v.value, u=u)
        return fem.solve(MASS + k * STIFFNESS, source, V, solver=fem.CG()), None

    start = fem.interpolate(lambda x: x[0], V)
    return with_gradient(lambda ks: jax.lax.scan(step, start, ks)[0], np.array([0.1, 0.2]))


@case
def failures(shard):
    """One cell is bad, and so only one device sees it."""
    mesh = shard(shuffled(fem.unit_square(22)))
    V, bad = fem.FunctionSpace(mesh), np.arange(mesh.num_cells) == 77
    with pytest.raises(fem.SolveError, match=r"positive and finite, but is -1\. in cell 77\."):
        fem.solve_poisson(V, fem.per_cell(mesh, np.where(bad, -1, 1)), dirichlet=0.0)

    def solve(f, shift):
        L = fem.dx(lambda v, f: f * v.value, f=fem.per_cell(mesh, f))
        return fem.solve(STIFFNESS + shift * MASS, L, V, solver=fem.CG())

    with pytest.raises(fem.SolveError, match=r"f must be finite, but is nan in cell 77\."):
        solve(np.where(bad, np.nan, 1), 1.0)
    with pytest.raises(fem.SolveError, match="singular"):
        solve(np.ones(mesh.num_cells), 0.0)
    step = jax.value_and_grad(lambda f: solve(f, 1.0).values[0])
    values, gradients = jax.jit(jax.vmap(step))(np.where([bad, 0 * bad], np.inf, 1))
    assert np.isnan(values[0]) and np.isnan(gradients[0]).all()
    return values[1], gradients[1]


@case
def processes_that_differ(shard):
    """Each has its own mesh, or its own readings, as with noise that was not seeded."""
    mesh, own = shard(fem.interval(4)), 2.0 + jax.process_index()
    total = lambda k: fem.assemble(fem.dx(lambda k: k, k=k), mesh=mesh)
    loss = lambda k: (total(k) - own) ** 2
    fits = [
        lambda: fem.fit(loss, 1.0, progress=False),
        lambda: fem.fit(loss, 1.0, constraints=lambda k: k - 9, progress=False),
        lambda: fem.invert(total, own, 1.0, noise=1.0, progress=False),
    ]
    if shard is fem.Mesh.sharded and jax.process_count() > 1:
        with pytest.raises(fem.MeshError, match="process 1 has other points"):
            fem.interval(int(own)).sharded()
        for fit in fits:
            with pytest.raises(ValueError, match="differs between the processes"):
                fit()
        V = fem.FunctionSpace(mesh)
        solve = lambda k: fem.solve_poisson(V, k, 1.0, dirichlet=0.0).values
        with pytest.raises(ValueError, match="differ between the processes"):
            solve(own)
        assert np.isnan(jax.jit(solve)(own)).all()
    return total(3.0)


@case
def files(shard):
    """Every process writes to one path and reads it. Then one of them writes on its own."""
    mesh = shard(shuffled(fem.unit_square(6)))
    u = fem.project(lambda x: x[0] ** 2, fem.FunctionSpace(mesh, 2))
    stored = fem.interpolate(u, fem.QuadratureSpace(mesh, 2))
    with tempfile.TemporaryDirectory() as own:
        path = Path(own if jax.process_count() == 1 else "") / f"{shard.__name__}.xdmf"
        fem.write(path, u=u, slope=u.grad)
        if jax.process_index() == 0:
            fem.write(Path(own) / "alone.vtu", stored=stored)
        with pytest.raises(FileNotFoundError):
            fem.write(Path(own) / "absent" / "u.vtu", u=u)
        again = fem.read_fields(path, mesh)["u"]
    assert_array_equal(again.values, u.values)
    return fem.integrate(again)


@case
def gathered_solvers(shard):
    V = fem.FunctionSpace(shard(fem.unit_square(22)))
    a = STIFFNESS + fem.dx(lambda u, v: 3 * u.grad[0] * v.value)

    class Inverting:
        def prepare(self, A):
            assert A.shape == (21**2, 21**2)
            inverse = jnp.linalg.inv(A.todense())
            return lambda b: inverse @ b

    solvers = fem.Direct(), fem.Direct(host=True), fem.GMRES(preconditioner=Inverting())
    solve = lambda k: [fem.solve(a + k * MASS, LOAD, V, dirichlet=0.0, solver=s) for s in solvers]
    return with_gradient(solve, 2.0)


@case
def whole_problems(shard):
    mesh = shard(fem.unit_square(8))
    V, c = fem.FunctionSpace(mesh), fem.ConstantSpace(mesh)
    mean = lambda u, v: u[0].grad @ v[0].grad + u[1].value * v[0].value + u[0].value * v[1].value
    sag = fem.dx(lambda u: u.grad @ u.grad / 2 + 9 * u.value)
    return (
        fem.solve(fem.assemble(STIFFNESS, V, V), LOAD, V, dirichlet=0.0),
        fem.eigenpairs(STIFFNESS, MASS, V, 2, dirichlet=0.0)[0],
        fem.solve(fem.dx(mean), fem.dx(lambda v, x: x[0] * v[0].value), (V, c)),
        fem.minimize(sag, fem.interpolate(0.0, V), dirichlet=0.0, bounds=(-0.3, None)),
    )


@case
def kept_matrix(shard):
    V = fem.FunctionSpace(shard(fem.unit_square(22)))
    solve = fem.factorized(STIFFNESS, V, dirichlet=0.0, solver=fem.CG(preconditioner=fem.Jacobi()))
    loads = np.stack([fem.assemble(LOAD, V), np.ones(V.num_nodes) / 500])
    return solve(LOAD, dirichlet=1.0), with_gradient(jax.vmap(solve), loads)


@case
def fewer_cells_than_devices(shard):
    V = fem.FunctionSpace(shard(fem.interval(1)), 2)
    fixed = fem.FunctionSpace(V.mesh)
    return [fem.solve_poisson(W, f=8.0, dirichlet=1.0) for W in (V, fixed)]


@case
def fit(shard):
    mesh = shard(fem.unit_square(22))
    V, sensors = fem.FunctionSpace(mesh), mesh.centroids[::29]
    predict = lambda m: fem.solve_poisson(V, lambda x: jnp.exp(m @ x), 1.0, dirichlet=0.0)(sensors)
    readings = predict(np.array([1.0, -0.5]))
    loss = lambda m: jnp.sum((predict(m) - readings) ** 2)
    return fem.fit(loss, np.zeros(2), progress=False).params.round(3)


@case
def field_with_a_prior(shard):
    mesh = shard(fem.unit_square(21))
    V, sensors = fem.FunctionSpace(mesh), mesh.centroids[::97]
    prior = fem.GaussianField(V, std=1.0, length=0.5)
    predict = lambda m: fem.solve_poisson(V, f=m, dirichlet=0.0)(sensors)
    options = {"noise": 1e-3, "prior": prior}
    m = fem.invert(predict, 0.02 * sensors[:, 0], prior.mean, progress=False, **options).params
    white = np.sin(np.arange(V.num_nodes))
    return m, jax.jit(lambda w: prior.transform(w))(white), fem.smooth(m, 0.1)


def compare(name, rtol):
    """Each array to this share of its largest number."""

    def plain(mesh):
        return mesh

    expected, found = (CASES[name](shard) for shard in (plain, fem.Mesh.sharded))
    for a, b in zip(jax.tree.leaves(expected), jax.tree.leaves(found), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert np.isfinite(a).all() and a.any() and a.dtype == b.dtype
        assert_allclose(b, a, rtol=0, atol=rtol * np.abs(a).max(), err_msg=name)


def launch(arguments, processes, folder=None):
    """The output of each process. They are given `--address` and `--rank` too."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, *map(str, arguments), "--address", address, "--rank"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": folder}
    workers = [subprocess.Popen([*command, str(k)], **options) for k in range(processes)]
    try:
        return [worker.communicate(timeout=3000)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("devices", type=int, help="in each process")
    parser.add_argument("names", nargs="*", default=CASES)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--address")
    parser.add_argument("--rank", type=int)
    given = parser.parse_args()
    if given.processes > 1 and not given.address:
        sys.exit(print(*launch(sys.argv, given.processes), sep="\n"))
    jax.config.update("jax_num_cpu_devices", given.devices)
    jax.config.update("jax_enable_x64", not given.float32)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    if given.address:
        jax.distributed.initialize(
            given.address, given.processes, given.rank, coordinator_bind_address=given.address
        )
    for name in given.names:
        compare(name, 2e-3 if given.float32 else 1e-6)
        print("equal:", name, flush=True)
