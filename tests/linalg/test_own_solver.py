"""Solvers and preconditioners from outside the library."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, check_derivatives, elastic
from scipy import sparse

import jaxfem as fem

LINE = fem.FunctionSpace(fem.interval(6), 2)
LOAD = fem.dx(lambda v: jnp.sum(v.value))
DRIFT = fem.dx(lambda u, v: u.grad[0] * v.value)


@dataclass
class Own:
    """Neither hashable nor a pytree."""

    prepare: object


def inverting(A):
    inverse = jnp.linalg.inv(A.todense())
    return lambda b: inverse @ b


def with_scipy(A):
    """It has no derivative of its own."""
    csr = A.to_bcsr()
    pattern = np.asarray(csr.indices), np.asarray(csr.indptr)
    host = lambda data, b: sparse.linalg.spsolve(
        sparse.csr_array((np.array(data), *pattern)), np.array(b)
    )
    shape = jax.ShapeDtypeStruct(A.shape[:1], A.dtype)
    return lambda b: jax.pure_callback(host, shape, csr.data, b, vmap_method="sequential")


def with_lineax(A):
    operator = lx.FunctionLinearOperator(lambda x: A @ x, jax.eval_shape(A.diagonal))
    return lambda b: lx.linear_solve(operator, b, lx.GMRES(1e-6, 1e-6), throw=False).value


def with_jax(A):
    def solve(b):
        zero = 0 * b[0]  # Under `shard_map`, JAX 0.12 needs tolerances that vary as b does.
        return jax.scipy.sparse.linalg.cg(A.__matmul__, b, 0 * b, tol=1e-5 + zero, atol=zero)[0]

    return solve


def drifting(c, solver):
    return fem.solve(STIFFNESS + c * DRIFT, LOAD, LINE, dirichlet=0.0, solver=solver)(0.5)


def test_every_derivative_on_an_unsymmetric_problem():
    value, _ = check_derivatives(lambda c: drifting(c, Own(with_lineax)), 2.0)
    assert_allclose(value, (0.5 - np.expm1(1) / np.expm1(2)) / 2, rtol=1e-4)


def test_a_solver_on_the_host_in_float32_and_tiny_units(float32):
    a = lambda k: k * (STIFFNESS + 2 * DRIFT)
    middle = lambda k: fem.solve(a(k), LOAD, LINE, dirichlet=0.0, solver=Own(with_scipy))(0.5)
    value, slope = jax.jit(jax.value_and_grad(middle))(1e-12)
    exact = (0.5 - np.expm1(1) / np.expm1(2)) / 2
    assert_allclose([value, slope], [1e12 * exact, -1e24 * exact], rtol=1e-4)


def test_the_matrix_of_the_unknowns():
    V, seen = fem.FunctionSpace(fem.unit_square(2), shape=(2,)), {}
    a = elastic(1.0) + fem.dx(lambda u, v: u.grad[0, 0] * v.value[1])

    def prepare(A):
        x = jnp.arange(A.shape[1], dtype=float)
        views = A.todense(), A.to_bcsr().todense(), A.T.todense().T, A @ jnp.eye(len(x))
        jax.debug.callback(
            lambda *found: seen.setdefault(len(seen), found), views, A.diagonal(), A.T @ x
        )
        return inverting(A)

    fem.solve(a, LOAD, V, dirichlet={"left": 0.0}, solver=Own(prepare))
    jax.effects_barrier()
    free = np.repeat(V.points[:, 0] > 0, 2)
    expected = np.asarray(fem.assemble(a, V, V).todense())[free][:, free]
    assert seen
    for (dense, *others), diagonal, product in seen.values():
        assert_allclose(others, [dense] * 3, atol=1e-14)
        assert_allclose([diagonal, product], [np.diag(dense), np.arange(12) @ dense], atol=1e-13)
        assert_allclose(np.linalg.svdvals(dense), np.linalg.svdvals(expected))


def test_an_inexact_solver_is_refined_and_a_wrong_one_fails(compilations):
    def scaled(factor):
        solver = Own(lambda A: lambda b: factor * inverting(A)(b))
        return fem.solve(STIFFNESS, LOAD, LINE, dirichlet=0.0, solver=solver).values[3]

    assert_allclose(scaled(0.6), 1 / 8, rtol=1e-9)
    compilations.clear()
    for factor in 1e-9, -1.0, 3.0, np.nan:
        with pytest.raises(fem.SolveError, match="did not converge"):
            scaled(factor)
    assert not compilations
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(scaled)))(jnp.array([0.0, 1.2]))
    assert np.isnan(values[0]) and slopes[1] == 0
    assert_allclose(values[1], 1 / 8, rtol=1e-9)


def test_a_null_space_whose_transpose_has_another():
    """−u'' + u' = x² − 3x + 1, with no flux at the ends."""
    V = fem.FunctionSpace(fem.interval(3), 3)
    exact, one = (
        fem.interpolate(lambda x: x[0] ** 3 / 3 - x[0] ** 2 / 2 + 1 / 12, V),
        fem.interpolate(1.0, V),
    )
    L = fem.dx(lambda v, x: (x[0] ** 2 - 3 * x[0] + 1) * v.value)

    def solution(c, solver):
        u = fem.solve(STIFFNESS + DRIFT, c * L, V, nullspace=[one], solver=solver)
        return u.values[1], u.values

    slope, values = jax.jit(jax.grad(lambda c: solution(c, Own(inverting)), has_aux=True))(1.0)
    assert_allclose([slope, *values], [exact.values[1], *exact.values], atol=1e-10)
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(STIFFNESS + DRIFT, L, V, solver=Own(inverting))


@pytest.mark.parametrize("dirichlet", [0.0, None])
def test_our_multigrid_is_as_good_inside_a_preconditioner_of_ones_own(dirichlet):
    V, k = fem.FunctionSpace(fem.unit_square(12), 2), 2 * np.pi
    wave = lambda x: jnp.prod((jnp.cos if dirichlet is None else jnp.sin)(k * x))
    solver = fem.CG(maxiter=25, preconditioner=Own(fem.Multigrid().prepare))
    u = fem.solve_poisson(V, 1 / (2 * k**2), wave, dirichlet=dirichlet, solver=solver)
    assert_allclose(u.values, jax.vmap(wave)(V.points), atol=3e-3)


@pytest.mark.parametrize(
    "solver",
    [
        Own(fem.BiCGStab(preconditioner=fem.Jacobi()).prepare),
        Own(fem.Direct().prepare),
        fem.GMRES(maxiter=1, preconditioner=fem.Direct()),
        fem.Multigrid(),
    ],
)
def test_our_solvers_are_on_the_same_seam(solver):
    assert isinstance(solver, fem.Solver)
    found = jax.jit(jax.value_and_grad(lambda c: drifting(c, solver)))(2.0)
    exact = jax.value_and_grad(lambda c: (0.5 - jnp.expm1(c / 2) / jnp.expm1(c)) / c)(2.0)
    assert_allclose(found, exact, rtol=1e-3)


def test_all_time_steps_and_their_adjoints_share_a_preparation():
    prepared, times = [], np.linspace(0, 1, 21)

    def prepare(A):
        jax.debug.callback(lambda _: prepared.append(1), A.diagonal())
        return inverting(A)

    def last(k):
        u0, options = (
            fem.interpolate(1.0, LINE),
            {"scheme": "backward_euler", "solver": Own(prepare)},
        )
        return fem.solve_transient(MASS, k * MASS, u0, times, **options)[-1, 0]

    assert_allclose(jax.jit(jax.value_and_grad(last))(1.0), [1.05**-20, -(1.05**-21)])
    jax.effects_barrier()
    assert len(prepared) <= 2


@pytest.mark.parametrize("kind", ["nonlinear", "minimize", "eigenpairs", "mixed"])
def test_every_kind_of_problem(kind):
    options, one = {"solver": Own(inverting)}, fem.interpolate(1.0, LINE)

    def cube_root(c):
        if kind == "nonlinear":
            F = fem.dx(lambda u, v: (u.value**3 - c) * v.value)
            return fem.solve_nonlinear(F, one, **options).values[0]
        if kind == "minimize":
            return fem.minimize(
                fem.dx(lambda u: u.value**4 / 4 - c * u.value), one, **options
            ).values[0]
        if kind == "eigenpairs":
            V = fem.FunctionSpace(fem.interval(60))
            return fem.eigenpairs(STIFFNESS + c ** (1 / 3) * MASS, MASS, V, 1, **options)[0][0]
        a = fem.dx(lambda u, v: u[0].value * v[1].value + u[1].value * v[0].value)
        L = fem.dx(lambda v: c ** (1 / 3) * v[1].value)
        return fem.solve(a, L, (LINE, LINE), **options)[0].values[0]

    assert_allclose(jax.jit(jax.value_and_grad(cube_root))(8.0), [2, 1 / 12], rtol=1e-7)


@pytest.mark.parametrize("prepare", [inverting, with_jax, fem.CG().prepare])
def test_under_shard_map(prepare):
    devices, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")
    middle = lambda k: fem.solve(
        k[0] * STIFFNESS, LOAD, LINE, dirichlet=0.0, solver=Own(prepare)
    ).values[3:4]
    sharded = jax.shard_map(middle, mesh=devices, in_specs=split, out_specs=split)
    slopes = jax.jit(jax.grad(lambda k: sharded(k).sum()))(jnp.array([1.0, 2.0]))
    assert_allclose(slopes, [-1 / 8, -1 / 32])


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("cg", "an object with a method prepare"),
        (fem.CG, r"an instance, as in CG\(\)"),
        (Own(lambda A: None), "must return a function"),
        (Own(lambda A: lambda b: (b, None)), "must return x alone"),
        (Own(lambda A: lambda b: b[:, None]), r"of shape \(11,\), but gives \(11, 1\)"),
        (Own(lambda A: lambda b: np.linalg.solve(A.todense(), b)), "pure_callback"),
        (Own(lambda A: fem.CG().prepare(A.todense())), "the matrix that a solve hands"),
    ],
)
def test_a_solver_that_breaks_the_protocol(solver, message):
    with pytest.raises(TypeError, match=message):
        drifting(1.0, solver)
