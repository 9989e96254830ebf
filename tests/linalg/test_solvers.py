import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, elastic
from scipy.sparse import bsr_array, linalg

import jaxfem as fem
from jaxfem.core import in_size_class
from jaxfem.linalg.ell import fill, padded_tiers, plan_tiers
from jaxfem.linalg.krylov import methods as iterations
from jaxfem.linalg.krylov.semiconjugate import semiconjugate_gradients
from jaxfem.linalg.pattern import Pattern

LOAD = fem.dx(lambda v: v.value)


@pytest.mark.parametrize(("rows", "block"), [(600, (1, 1)), (30_000, (1, 1)), (600, (3, 2))])
def test_padded_product_with_a_few_long_rows(rows, block):
    random = np.random.default_rng(0)
    present = random.random((rows, 500)) < 0.01
    present[3], present[7], present[-1] = True, False, False
    pattern, x = Pattern(present), random.normal(size=500 * block[1])
    entries = random.normal(size=(pattern.size, *block))
    A, tiers = bsr_array((entries, pattern.columns, pattern.starts)), plan_tiers(pattern)
    assert len(tiers) == 2
    assert_allclose(fill(tiers, entries) @ x, A @ x, atol=1e-12)
    assert_allclose(abs(fill(tiers, entries)).row_sums(), abs(A) @ np.ones_like(x), atol=1e-12)


@pytest.mark.parametrize(("longest", "count"), [(20, 1), (200, 2)])
def test_a_product_in_a_size_class(longest, count):
    """Two tiers become one, unless a row is very long."""
    random = np.random.default_rng(0)
    present = random.random((20_000, 200)) < 0.04
    present[3, :longest] = True
    pattern, x = Pattern(present), random.normal(size=200)
    entries, tiers = random.normal(size=(pattern.size, 1, 1)), plan_tiers(pattern)
    longer = in_size_class(lambda room: padded_tiers(tiers, room), 1.4)
    assert (len(tiers), len(longer)) == (2, count)
    found, added = np.split(fill(longer, entries) @ x, [20_000])
    assert_allclose(found, bsr_array((entries, pattern.columns, pattern.starts)) @ x, atol=1e-12)
    assert len(added) and not added.any()


def test_semiconjugate_gradients_take_a_step_for_each_wrong_mode():
    """A is neither symmetric nor definite, and M inverts a matrix that differs in five."""
    random = np.random.default_rng(0)
    A = np.diag(np.linspace(-9, 50, 40) + 0.3) + random.normal(0, 0.1, (40, 40))
    M = np.linalg.inv(A + random.normal(size=(40, 5)) @ random.normal(size=(5, 40)))
    b = jnp.asarray(random.normal(size=40))
    is_small = lambda z, x: jnp.abs(z).max() < 1e-10 * jnp.abs(x).max()
    found = semiconjugate_gradients(jnp.array(A).dot, jnp.array(M).dot, b, M @ b, is_small)
    assert found.reached and found.iterations == 6
    assert_allclose(found.x, np.linalg.solve(A, b), atol=1e-9)


@pytest.mark.parametrize(("name", "options"), [("bicgstab", {}), ("gmres", {"restart": 40})])
def test_iterates_equal_scipys(name, options):
    random = np.random.default_rng(0)
    A = (
        np.diag(np.linspace(1, 200, 300))
        + 5 * np.eye(300, k=1)
        + random.normal(0, 0.05, (300, 300))
    )
    b = random.normal(size=300)
    x = getattr(iterations, name)(jnp.array(A).dot, lambda r: r, jnp.array(b), 1e-12, jnp.int32(3))
    assert_allclose(
        x.x, getattr(linalg, name)(A, b, rtol=1e-12, maxiter=3, **options)[0], atol=1e-10
    )


@pytest.mark.parametrize(("degree", "n", "needed"), [(2, 48, 20), (3, 32, 17), (4, 24, 19)])
def test_multigrid_at_higher_degrees(degree, n, needed):
    V = fem.FunctionSpace(fem.unit_square(n), degree)
    _, info = fem.solve_poisson(
        V, f=1.0, dirichlet=0.0, solver=fem.CG(maxiter=needed + 1), full_output=True
    )
    assert info.converged and info.residual < 1e-10


@pytest.mark.parametrize(
    ("cell", "degree", "needed"), [("triangle", 1, 17), ("quad", 1, 17), ("quad", 2, 33)]
)
def test_multigrid_on_cells_stretched_a_thousand_to_one(cell, degree, needed):
    V = fem.FunctionSpace(fem.rectangle(40, 40, upper=(1000, 1), cell=cell), degree)
    u = fem.solve_poisson(
        V, f=1.0, dirichlet={"bottom": 0.0, "top": 0.0}, solver=fem.CG(maxiter=needed + 1)
    )
    assert_allclose(u([500, 0.5]), 1 / 8, rtol=1e-8)


@pytest.mark.parametrize(
    "solver", [None, fem.GMRES(), fem.Direct(host=True)], ids=["default", "gmres", "host"]
)
def test_unsymmetric_adjoint(solver):
    V = fem.FunctionSpace(fem.unit_square(22))
    a = STIFFNESS + fem.dx(lambda u, v: 20 * u.grad[0] * v.value)
    probe = lambda f: fem.solve(
        a, fem.dx(lambda v, f: f * v.value, f=f), V, dirichlet=0.0, solver=solver
    ).values[100]
    gradient = jax.jit(jax.grad(probe))(fem.Function(V, np.ones(V.num_nodes))).values
    free = np.flatnonzero(((V.points > 0) & (V.points < 1)).all(1))
    A, M = (fem.assemble(form, V, V).to_scipy() for form in (a, MASS))
    assert_allclose(
        gradient, M[:, free] @ linalg.spsolve(A[free][:, free].T, 1.0 * (free == 100)), atol=1e-11
    )


@pytest.mark.parametrize("solver", [None, fem.CG(), fem.Direct()], ids=["dense", "cg", "direct"])
def test_singular_systems_and_null_spaces(solver):
    V = fem.FunctionSpace(fem.interval(20), 2)
    one, balanced = fem.Function(V, np.ones(41)), fem.dx(lambda v, x: (x[0] - 0.5) * v.value)
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(STIFFNESS, balanced, V, solver=solver)
    x = V.points[:21, 0]
    u = fem.solve(STIFFNESS, balanced, V, nullspace=[one], solver=solver)
    assert_allclose(u.values[:21], x**2 / 4 - x**3 / 6 - 1 / 24, atol=1e-10)
    with pytest.raises(fem.SolveError, match="does not balance"):
        fem.solve(
            STIFFNESS,
            fem.dx(lambda v, x: (x[0] - 0.1) * v.value),
            V,
            nullspace=[one],
            solver=solver,
        )
    with pytest.raises(fem.SolveError, match="does not see"):
        fem.solve(
            STIFFNESS, balanced, V, nullspace=[fem.Function(V, V.points[:, 0])], solver=solver
        )


def test_huge_rows_do_not_hide_the_others():
    V = fem.FunctionSpace(fem.interval(30))
    u = fem.solve_poisson(V, f=1.0, robin=(1e14, 1.0), solver=fem.CG(preconditioner=fem.Jacobi()))
    assert_allclose(u.values[15], 1 + 1 / 8, rtol=1e-7)


def test_the_last_level_of_a_solid_has_enough_aggregates_to_bend():
    """The second level is only just too large to invert, and would coarsen to a few nodes."""
    V, weight = fem.FunctionSpace(fem.unit_cube(12), shape=(3,)), fem.dx(lambda v: -v.value[2])
    options = {"dirichlet": {"left": 0.0}, "solver": fem.CG(), "full_output": True}
    assert fem.solve(elastic(1.0), weight, V, **options)[1].iterations <= 22
