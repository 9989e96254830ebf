"""P is −(a u′)′ = 1 on [0, 1] with u = 0 at both ends, and J(a) = u(1/2) = 1/(8a)."""

import gc
import weakref

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, with_nan_as

import jaxfem as fem
from jaxfem.core import compilation

both_sizes = pytest.mark.parametrize("n", [8, 600], ids=["dense", "iterative"])
dense_first = pytest.mark.parametrize("n", [8, 600], ids=["dense", "iterative"])


def P(a, n, **options):
    return fem.solve_poisson(fem.FunctionSpace(fem.interval(n)), a, 1.0, dirichlet=0.0, **options)


def J(n, **options):
    return lambda a: P(a, n, **options).values[n // 2]


@both_sizes
def test_c1_c3_batches(n):
    a = jnp.array([1, 0, np.nan, -1, 2])
    right = np.array([1, np.nan, np.nan, np.nan, 2])
    values, slopes = with_nan_as(9, [1 / (8 * right), -1 / (8 * right**2)])
    assert_allclose(with_nan_as(9, jax.vmap(J(n))(a)), values)
    assert_allclose(with_nan_as(9, jax.jit(jax.vmap(jax.grad(J(n))))(a)), slopes)
    assert_allclose(with_nan_as(9, jax.grad(lambda a: jax.vmap(J(n))(a).sum())(a)), slopes)
    _, info = jax.vmap(lambda a: P(a, n, full_output=True))(a)
    assert info.converged.tolist() == [True, False, False, False, True]
    for bad in a[1:4]:
        for call in J(n), jax.grad(J(n)):
            with pytest.raises(fem.SolveError, match="alpha"):
                call(bad)


@dense_first
def test_c2_second_derivatives_in_every_order(n):
    modes = jax.jacfwd, jax.jacrev
    second = jax.jit(lambda a: [outer(inner(J(n)))(a) for outer in modes for inner in modes])
    assert_allclose(second(2.0), 1 / 32)
    assert np.isnan(second(-1.0)).all()


@both_sizes
def test_c4_shape_derivative(n):
    mesh = fem.interval(n)

    def middle(L):
        V = fem.FunctionSpace(mesh.with_points(L * mesh.points))
        return fem.solve_poisson(V, f=1.0, dirichlet=0.0).values[n // 2]

    assert_allclose(jax.jit(jax.grad(middle))(3.0), 3 / 4)


def test_the_renumbered_points_of_a_huge_mesh_give_the_same_answers(monkeypatch):
    monkeypatch.setattr("jaxfem.spaces.mapping._UNCACHED", 0)
    grid = fem.unit_square(5)

    def sizes(mesh):
        forms = fem.dx(lambda x: x[0]), fem.ds(lambda x: x[1], on="right")
        return jnp.array([fem.assemble(form, mesh=mesh) for form in forms])

    assert_allclose(sizes(grid), [1 / 2, 1 / 2])
    slopes = jax.jit(jax.jacrev(lambda L: sizes(grid.with_points(L * grid.points))))(2.0)
    assert_allclose(slopes, [6, 2])


@dense_first
def test_c5_dirichlet_value_through_scan(n):
    V = fem.FunctionSpace(fem.interval(n))
    step = lambda g, _: (fem.solve_poisson(V, dirichlet={"left": 0.0, "right": g**2})(0.5), None)
    last = lambda g: jax.lax.scan(step, g, length=2)[0]  # g⁴/8
    assert_allclose(jax.jit(jax.hessian(last))(2.0), 6)


@pytest.mark.parametrize("n", [2, 22])
def test_c6_the_later_place_wins(n):
    V = fem.FunctionSpace(fem.unit_square(n))
    corner = lambda g: fem.solve_poisson(V, dirichlet={"left": g[0], "bottom": g[1]}).values[0]
    value, gradient = jax.jit(jax.value_and_grad(corner))(jnp.array([3.0, 5.0]))
    assert value == 5 and gradient.tolist() == [0, 1]


def test_c7_new_numbers_and_callables_compile_nothing(compilations):
    V = fem.FunctionSpace(fem.interval(4))
    for h in 1.0, 2, 0.0, np.float64(3):
        compilations.clear()
        u = fem.solve_poisson(
            V,
            1 + h,
            lambda x, h=float(h): 0 * h * x[0],
            dirichlet={"left": h},
            outflux={"right": h},
        )
        assert_allclose(u(1.0), h - h / (1 + h), atol=1e-14)
        assert h == 1 or not compilations


@both_sizes
def test_c9_contrast(n):
    mesh = fem.interval(n).with_groups(cells={"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})

    def middle(k):
        dirichlet = {"left": 0.0, "right": 1.0}
        return fem.solve_poisson(fem.FunctionSpace(mesh), {"a": 1.0, "b": k}, dirichlet=dirichlet)(
            0.5
        )

    k = np.logspace(-6, 6, 7)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(middle)))(k)
    assert_allclose(values, k / (1 + k), rtol=1e-7)
    assert_allclose(slopes, (1 + k) ** -2.0, rtol=1e-4)


@pytest.mark.parametrize(
    "solver",
    [None, fem.CG(), fem.GMRES(), fem.Direct()],
    ids=lambda s: type(s).__name__,
)
def test_c10_a_tiny_loss_in_float32(solver, float32):
    gradient = jax.jit(
        jax.grad(lambda a: 1e-20 * J(8 if solver is None else 512, solver=solver)(a))
    )(2.0)
    assert gradient.dtype == np.float32
    assert_allclose(gradient, -1e-20 / 32, rtol=1e-3)


def test_c11_nothing_outlives_its_mesh():
    step = jax.jit(jax.grad(J(8)))
    step(1.0)
    arrays = len(jax.live_arrays())
    for k in range(1000):
        step(1.0 + k)
    assert len(jax.live_arrays()) <= arrays
    topologies = []
    for k in range(200):
        mesh = fem.interval(8, 0, 1 + k)
        fem.solve_poisson(fem.FunctionSpace(mesh), f=1.0, dirichlet=0.0)
        topologies.append(weakref.ref(mesh._topology))
        if k == 0:
            programs = set(compilation._PROGRAMS._entries)
    gc.collect()
    assert sum(ref() is not None for ref in topologies) == 1
    assert set(compilation._PROGRAMS._entries) == programs


def test_c12_program_size():
    def size(n, solver):
        count = lambda jaxpr: sum(
            1 + sum(map(count, jax.extend.core.jaxprs_in_params(e.params))) for e in jaxpr.eqns
        )
        return count(jax.make_jaxpr(jax.grad(J(n, solver=solver)))(1.0).jaxpr)

    jacobi = fem.CG(preconditioner=fem.Jacobi())
    assert size(100, jacobi) == size(1000, jacobi)
    assert size(500, fem.CG()) == size(1000, fem.CG())


def test_spaces_pass_through_jit_and_leak_no_tracer():
    mesh = fem.interval(6)

    @jax.jit
    def middle(V, a):
        return fem.solve_poisson(V, lambda x: a, 1.0, dirichlet={(lambda x: True): 0.0}).values[3]

    with jax.checking_leaks():
        assert_allclose(middle(fem.FunctionSpace(mesh.with_points(2 * mesh.points)), 2.0), 1 / 4)


def test_many_sources_share_one_matrix():
    V = fem.FunctionSpace(fem.unit_square(23))
    loss = lambda f: fem.solve_poisson(V, f=f, dirichlet=f).values.sum()
    program = str(jax.make_jaxpr(jax.vmap(jax.grad(loss)))(jnp.ones(13)))
    entries = (22 * 22 * 7) - 8 * 22 + 2
    assert f"f64[{entries},1,1]" in program and f"13,{entries}" not in program


def test_a_failed_adjoint_solve_gives_nan():
    V = fem.FunctionSpace(fem.interval(50))
    solver = fem.CG(maxiter=3, preconditioner=None)
    middle = lambda f: fem.solve_poisson(V, f=f, dirichlet=0.0, solver=solver).values[25]
    value, slope = jax.value_and_grad(middle)(0.0)
    assert value == 0 and np.isnan(slope)
    with pytest.raises(fem.SolveError, match="did not converge"):
        middle(1.0)
