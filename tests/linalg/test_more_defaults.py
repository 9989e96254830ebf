"""The solvers of fluxes, edge elements and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    CURLS,
    MASS,
    STIFFNESS,
    assert_allclose,
    darcy,
    flux_and_potential,
    interior_penalty,
    mixed,
    scrambled,
    unit,
)
from scipy.sparse.linalg import spsolve

import jaxfem as fem
from jaxfem.linalg import Traits
from jaxfem.problems.linear import equation
from jaxfem.systems import Constraints
from jaxfem.systems.problem import Problem

LOAD = fem.dx(lambda v, x: jnp.sum(v.value) * (1 + x[0]))
edges = lambda mesh, p=1: fem.FunctionSpace(mesh, p, family=fem.NedelecElement)
broken = lambda mesh, p=1: fem.FunctionSpace(mesh, p, family=fem.DiscontinuousElement)


def chosen(a, spaces):
    constraints, terms = equation(a, 0, Constraints(spaces, None))
    plan = Problem.of(terms, constraints, None, Traits(regular=True)).solver.plan
    return "hybrid " * hasattr(plan, "reduction") + plan.method.name.lower()


def test_each_kind_of_problem_gets_its_own_default():
    square, V = fem.unit_square(150), fem.FunctionSpace(fem.unit_square(200))
    assert chosen(darcy(), flux_and_potential(square, 1)) == "hybrid cg"
    assert chosen(darcy(), flux_and_potential(fem.unit_square(12), 2)) == "hybrid direct"
    assert chosen(CURLS + MASS, edges(fem.unit_cube(18))) == "cg"
    assert chosen(interior_penalty(square, 1), broken(square)) == "cg"
    upwind = fem.dS(lambda u, v: u.value[0] * fem.jump(v.value))
    assert chosen(MASS + upwind, broken(square)) == "direct"
    solid = fem.FunctionSpace(fem.unit_cube(25))
    assert chosen(STIFFNESS + 1j * MASS, solid) == "direct"
    assert chosen((1 + 1j) * STIFFNESS, solid) == "bicgstab"
    assert chosen(STIFFNESS + (1 + 0j) * MASS, solid) == "cg"
    assert chosen(fem.dx(lambda u, v: jnp.sum(u.hess * v.hess)), V) == "direct"


def by_scipy(a, L, spaces):
    load = np.concatenate([np.ravel(x) for x in jax.tree.leaves(fem.assemble(L, spaces))])
    return spsolve(fem.assemble(a, spaces, spaces).to_scipy(), load)


@pytest.mark.parametrize(
    ("make", "p"),
    [
        pytest.param(lambda: mixed(10), 1, id="direct"),
        pytest.param(lambda: unit("tetra", 4), 2, id="iterative"),
    ],
)
def test_hybridisation_solves_a_matrix_and_its_transpose(make, p):
    mesh = scrambled(make())
    spaces = flux_and_potential(mesh, p)[::-1]
    k = fem.per_cell(mesh, 10 ** (2 * np.sin(7 * mesh.centroids[:, 0])))

    def work(trial, test, k):
        (u, w), (v, z) = trial, test
        return w.value @ z.value / k - u.value * z.div + v.value * (w.div + w.value[0] / k)

    a, L = fem.dx(work, k=k), fem.dx(lambda v, x: x[1] * v[0].value + v[1].value[0])
    load, flat = fem.assemble(L, spaces), lambda parts: jnp.hstack(jax.tree.leaves(parts))
    found, pull_back = jax.vjp(lambda b: flat(fem.solve(a, b, spaces)), load)
    known = by_scipy(a, L, spaces)
    assert_allclose(found, known, atol=1e-7 * np.abs(known).max())
    known = by_scipy(fem.dx(lambda u, v, k: work(v, u, k), k=k), L, spaces)
    assert_allclose(flat(pull_back(flat(load))), known, atol=1e-7 * np.abs(known).max())


@pytest.mark.parametrize("way", ["direct", "iterative"])
def test_a_closed_reservoir_needs_its_null_space(way):
    _, Q = spaces = flux_and_potential(fem.unit_square(14), 1)
    L = fem.dx(lambda v, x: -jnp.cos(np.pi * x[0]) * v[1].value)
    walls, constant = (0.0, None), [(None, fem.interpolate(1.0, Q))]
    _, u = fem.solve(darcy(), L, spaces, dirichlet=walls, nullspace=constant)
    assert fem.errornorm(u, lambda x: jnp.cos(np.pi * x[0]) / np.pi**2) < 5e-3
    assert abs(fem.integrate(u)) < 1e-12
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(darcy(), L, spaces, dirichlet=walls)


def test_a_space_of_fluxes_alone_is_hybridised():
    W = flux_and_potential(scrambled(fem.unit_cube(4)), 1)[0]
    a = MASS + fem.dx(lambda u, v: 1e4 * u.div * v.div)
    assert_allclose(fem.solve(a, LOAD, W).values, by_scipy(a, LOAD, W), atol=1e-8)


@pytest.mark.parametrize(
    ("cell", "p", "sizes", "most"),
    [
        ("tetra", 1, (5, 10), 45),
        ("hexahedron", 2, (3, 6), 80),
        ("triangle", 3, (8, 24), 90),
    ],
)
def test_edge_elements_take_iterations_that_barely_grow(cell, p, sizes, most):
    for n in sizes:
        V = edges(scrambled(unit(cell, n)), p)
        _, info = fem.solve(
            CURLS + MASS, LOAD, V, dirichlet={"left": 0}, solver=fem.CG(), full_output=True
        )
        assert info.converged and info.iterations < most


@pytest.mark.parametrize(("cell", "p", "n", "most"), [("triangle", 2, 24, 45), ("tetra", 1, 8, 50)])
def test_jumps_take_few_iterations(cell, p, n, most):
    V = broken(mesh := unit(cell, n), p)
    u, info = fem.solve(a := interior_penalty(mesh, p), LOAD, V, solver=fem.CG(), full_output=True)
    assert info.iterations < most
    assert_allclose(u.values, by_scipy(a, LOAD, V), atol=1e-8)


@pytest.mark.parametrize(("kind", "most"), [("nodal", 90), ("edges", 180)])
def test_an_imaginary_mass_of_any_size_takes_few_iterations(kind, most):
    V = edges(fem.unit_cube(6)) if kind == "edges" else fem.FunctionSpace(fem.unit_square(30))

    def total(c):
        a = (CURLS if kind == "edges" else STIFFNESS) + c * MASS
        u, info = fem.solve(a, LOAD, V, solver=fem.GMRES(maxiter=5), full_output=True)
        return fem.assemble(LOAD, u), info.iterations

    for c in 1j, -1e5j:
        found, iterations = total(c)
        known = by_scipy((CURLS if kind == "edges" else STIFFNESS) + c * MASS, LOAD, V)
        assert iterations < most
        assert_allclose(found, known @ fem.assemble(LOAD, V), rtol=1e-7)


@pytest.mark.parametrize("solver", [None, fem.CG()])
def test_curls_alone_are_singular_though_their_load_is_consistent(solver):
    V = edges(fem.unit_square(14))
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(CURLS, fem.dx(lambda v, x: x[0] * v.curl), V, dirichlet=0.0, solver=solver)


def test_a_resonance_among_many_zeros_is_found_in_float32(float32):
    V = edges(fem.box(8, 4, 10, upper=(0.02286, 0.01016, 0.03)))
    values, _ = fem.eigenpairs(CURLS, MASS, V, 2, dirichlet=0.0, near=4.5e4)
    assert_allclose(values, (np.pi / 0.02286) ** 2 + (np.pi / 0.03) ** 2 * np.array([1, 4]), 0.02)
