"""Fluxes, Maxwell's equations, interior penalties and waves, with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    CURLS,
    MASS,
    STIFFNESS,
    assert_allclose,
    check_derivatives,
    darcy,
    flux_and_potential,
    interior_penalty,
    l_shape,
    mixed,
    scrambled,
    shaken,
    unit,
)

import jaxfem as fem

LOAD = fem.dx(lambda v: v.value)
bump = lambda x: jnp.prod(jnp.sin(np.pi * x))
source = lambda x: len(x) * np.pi**2 * bump(x)
broken = lambda mesh, p: fem.FunctionSpace(mesh, p, family=fem.DiscontinuousElement)
edges = lambda mesh, p: fem.FunctionSpace(mesh, p, family=fem.NedelecElement)


def rates(errors, cell, n):
    grids = (mixed(m) if cell == "mixed" else unit(cell, m) for m in (n, 2 * n))
    return np.log2(np.divide(*(errors(scrambled(grid)) for grid in grids)))


@pytest.mark.parametrize(
    ("cell", "p", "n"),
    [("mixed", 3, 4), ("tetra", 2, 3), ("hexahedron", 1, 4)],
)
def test_mixed_poisson_converges_and_conserves(cell, p, n):  # F1
    def errors(mesh):
        L = fem.dx(lambda v, f: -f * v[1].value, f=source, degree=10)
        w, u = fem.solve(darcy(), L, flux_and_potential(mesh, p))
        outflow = fem.dS(lambda w, v, n: w.value[0] @ n * fem.jump(v.value))
        outflow += fem.ds(lambda w, v, n: w.value @ n * v.value)
        made = fem.dx(lambda v, f: f * v.value, f=source, degree=10)
        assert_allclose(fem.assemble(outflow - made, w, broken(mesh, 0)), 0, atol=1e-10)
        return fem.errornorm(-w, jax.grad(bump)), fem.errornorm(u, bump)

    assert_allclose(rates(errors, cell, n), p, atol=0.15)


def test_a_square_cavity_of_quads_has_no_spurious_resonance():  # F2
    mesh = scrambled(shaken(fem.rectangle(12, 12, upper=(np.pi, np.pi), cell="quad"), 0.5 / 12))
    values, _ = fem.eigenpairs(CURLS, MASS, edges(mesh, 3), 9, dirichlet=0.0, near=4.2)
    # The next nearest is a gradient's zero, so there is nothing between that and 1.
    assert_allclose(values, [0, 1, 1, 2, 4, 4, 5, 5, 8], atol=5e-4)


def test_an_l_shaped_cavity_has_its_singular_resonance():  # F2
    mesh = l_shape(2)
    for k in range(12):
        mesh = mesh.refined(cells=lambda x, k=k: np.abs(x).max() < 0.5 ** (k + 1))
    values, _ = fem.eigenpairs(CURLS, MASS, edges(mesh, 4), 2, dirichlet=0.0, near=2.5)
    assert_allclose(values, [1.4756218, 3.5340314], rtol=2e-6)


@pytest.mark.parametrize(("cell", "p"), [("tetra", 2), ("hexahedron", 1)])
def test_maxwell_converges_in_a_solid(cell, p):
    exact = lambda x: jnp.sin(2 * jnp.roll(x, 1))

    def errors(mesh):
        L = fem.dx(lambda v, f: 5 * f @ v.value, f=exact)
        return fem.errornorm(fem.solve(CURLS + MASS, L, edges(mesh, p), dirichlet=exact), exact)

    assert rates(errors, cell, 3) > p - 0.1


@pytest.mark.parametrize(
    ("cell", "p", "n"),
    [("mixed", 2, 4), ("interval", 4, 4), ("tetra", 2, 3), ("hexahedron", 1, 4)],
)
def test_interior_penalty_converges(cell, p, n):  # F3
    def errors(mesh):
        L = fem.dx(lambda v, f: f * v.value, f=source)
        return fem.errornorm(fem.solve(interior_penalty(mesh, p), L, broken(mesh, p)), bump)

    assert_allclose(rates(errors, cell, n), p + 1, atol=0.15)


def plate(mesh):
    h = fem.cell_size(mesh)

    def kinks(slopes, moments, h):
        return 100 / h * slopes[0] * slopes[1] - moments[0] * slopes[1] - moments[1] * slopes[0]

    def inner(u, v, n, h):
        slopes = [fem.jump(w.grad) @ n for w in (u, v)]
        return kinks(slopes, [n @ fem.mean(w.hess) @ n for w in (u, v)], fem.mean(h))

    def outer(u, v, n, h):
        return kinks([w.grad @ n for w in (u, v)], [n @ w.hess @ n for w in (u, v)], h / 2)

    bending = fem.dx(lambda u, v: jnp.sum(u.hess * v.hess))
    return bending + fem.dS(inner, h=h) + fem.ds(outer, h=h)


def test_a_round_plate_on_curved_cells_bends_by_its_closed_form():
    mesh = fem.disk(4, degree=4)
    u = fem.solve(plate(mesh), LOAD, fem.FunctionSpace(mesh, 4), dirichlet=0.0)
    assert_allclose(u([0.0, 0.0]), 1 / 64, rtol=1e-5)


def helmholtz(k, d):
    a = STIFFNESS - k**2 * MASS - 1j * k * fem.ds(lambda u, v: u.value * v.value)
    wave = lambda x: jnp.exp(1j * k * d @ x)
    return a, fem.ds(lambda v, n, w: 1j * k * (d @ n - 1) * w * v.value, w=wave), wave


def test_a_plane_wave_converges():  # F5
    a, L, wave = helmholtz(3.0, np.array([0.6, 0.8]))
    errors = lambda mesh: fem.errornorm(fem.solve(a, L, fem.FunctionSpace(mesh, 2)), wave)
    assert_allclose(rates(errors, "triangle", 6), 3, atol=0.15)


def each_kind(mesh, k):
    """A number from each kind of problem."""
    rotation = fem.dx(lambda v, x: x[0] * v.value[1])
    stiff = fem.dx(lambda u, v, k: k * jnp.sum(u.curl * v.curl), k=k)
    conduction = fem.dx(lambda u, v, k: 1j * k * u.value * v.value, k=k)
    spaces, V = flux_and_potential(mesh, 1), fem.FunctionSpace(mesh, 2)
    return {
        "darcy": lambda: fem.integrate(
            fem.solve(darcy(k), fem.dx(lambda v: -v[1].value), spaces)[1]
        ),
        "maxwell": lambda: fem.assemble(
            rotation, fem.solve(stiff + MASS, rotation, edges(mesh, 2), dirichlet=0.0)
        ),
        "penalty": lambda: fem.integrate(
            fem.solve(interior_penalty(mesh, 1, k), LOAD, broken(mesh, 1))
        ),
        "plate": lambda: (
            1e3
            * fem.integrate(
                fem.solve(plate(mesh), fem.dx(lambda v, k: k * v.value, k=k), V, dirichlet=0.0)
            )
        ),
        "complex": lambda: abs(fem.integrate(fem.solve(STIFFNESS + conduction, LOAD, V))),
    }


KINDS = "darcy", "maxwell", "penalty", "plate", "complex"


@pytest.mark.parametrize("kind", KINDS)
def test_second_derivatives_in_material_and_shape_match_finite_differences(kind):
    # Each pair of cell types that meet would be another integral over facets to compile.
    mesh = scrambled(unit("triangle", 2) if kind in ("penalty", "plate") else mixed(2))

    def loss(p):
        moved = mesh.with_points(mesh.points + p[1] * np.sin(2 * mesh.points[:, ::-1]))
        return each_kind(moved, fem.per_cell(moved, 1 + p[0] * mesh.centroids[:, 0]))[kind]()

    check_derivatives(loss, [0.5, 0.1], h=3e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_float32_has_three_digits(kind):
    mesh = scrambled(fem.unit_square(24))
    found = jax.value_and_grad(lambda k: each_kind(mesh, k)[kind]())
    known = jax.jit(found)(2.0)
    with jax.enable_x64(False):
        assert_allclose(jax.jit(found)(2.0), known, rtol=1e-3)
