import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from helpers import (
    MASS,
    assert_allclose,
    curved,
    hybrid,
    interior_penalty,
    mixed,
    scrambled,
    unit,
    unstructured,
)
from skfem.helpers import jump as their_jump

import jaxfem as fem

JUMPS = fem.dS(lambda u, v: fem.jump(u.value) * fem.jump(v.value))
LOAD = fem.dx(lambda v: v.value)
broken = lambda mesh, p, **more: fem.FunctionSpace(mesh, p, (), fem.DiscontinuousElement, **more)


@pytest.mark.parametrize(
    "make",
    [
        lambda: curved(scrambled(mixed(2))),
        lambda: curved(hybrid(2)),
        lambda: unit("interval", 3),
        lambda: curved(scrambled(unit("hexahedron", 2))),
    ],
)
def test_the_divergence_theorem_holds_in_every_cell(make):
    mesh = make()
    Q = broken(mesh, 0)
    outflow = fem.dS(lambda v, x, n: x @ n * fem.jump(v.value), degree=8)
    outflow += fem.ds(lambda v, x, n: x @ n * v.value, degree=8)
    volumes = fem.assemble(fem.dx(lambda v: v.value, degree=8), Q)
    assert_allclose(fem.assemble(outflow, Q), mesh.dim * volumes, rtol=1e-9)
    apart = fem.dS(lambda y: jnp.sum(fem.jump(y) ** 2), degree=2, y=lambda x: x)
    assert fem.assemble(apart, mesh=mesh) < 1e-25


def test_the_matrix_is_that_of_scikit_fem():
    mesh = unstructured(2, 3)
    other = skfem.MeshTri(mesh.points.T, mesh.cells.T, sort_t=False)
    sides = [skfem.InteriorFacetBasis(other, skfem.ElementTriP1DG(), side=k) for k in (0, 1)]
    form = skfem.BilinearForm(lambda u, v, w: np.multiply(*their_jump(w, u, v)))
    V = broken(mesh, 1)
    assert_allclose(
        fem.assemble(JUMPS, V, V).todense(), skfem.asm(form, sides, sides).toarray(), atol=1e-13
    )


def test_side_zero_follows_its_rule():
    grid = fem.unit_square(2, "quad")
    mesh = grid.with_groups(
        cells={"east": lambda x: x[0] > 0.5}, facets={"middle": lambda x: x[0] == 0.5}
    )
    number = fem.per_cell(mesh, [0, 1, 2, 3])
    sums = fem.ConstantSpace(mesh, 3)

    def seen(on):
        form = fem.dS(lambda v, k, n: v.value[0] @ jnp.array([*k, n[0]]), on, k=number)
        return fem.assemble(form, sums)[0]

    for place in "middle", lambda x: x[0] == 0.5:
        assert_allclose(seen(place), [1, 2, 1])
    assert_allclose(seen("east"), [2, 1, -1])
    assert_allclose(seen(None), [1.5, 4.5, 1])
    with pytest.raises(fem.MeshError, match="selects no facet between two cells"):
        seen("left")


def test_each_side_has_its_own_coefficient():
    mesh = fem.interval(2).with_groups(cells={"a": [0], "b": [1]})
    step = fem.per_cell(mesh, [1.0, 5.0])
    kinds = {"a": 1.0, "b": lambda x: 10 * x[0]}, lambda x: jnp.where(x[0] < 0.5, 1.0, 5.0)
    for k in *kinds, step, fem.derived(lambda k: k, k=step):
        assert_allclose(fem.assemble(fem.dS(lambda k: k[0] + 10 * k[1], k=k), mesh=mesh), 51)
    halves = fem.assemble(fem.dS(lambda k: fem.mean(k), k=3.0), mesh=fem.interval(3), local=True)
    assert_allclose(halves, [1.5, 3, 1.5])
    own = fem.assemble(fem.dS(lambda v: fem.jump(v.value)), broken(mesh, 1), local=True)
    assert_allclose(own, [[0, 1], [-1, 0]])
    assert fem.assemble(fem.dS(lambda: 1.0), mesh=fem.interval(1)) == 0


def test_only_a_form_that_couples_two_cells_widens_the_pattern():
    V = broken(fem.interval(4), 0)
    entries = lambda form, V=V: fem.assemble(form, V, V).to_scipy().nnz
    assert entries(MASS + fem.dS(lambda v, w: 0 * v.value[0] * w.value[1])) == 4
    assert entries(JUMPS) == 10
    assert entries(fem.dS(lambda u, v: u.value[0] * v.value[1], lambda x: x[0] == 0.5)) == 6
    second = fem.dS(lambda u, v: fem.jump(u[1].value) * fem.jump(v[1].value))
    assert entries(second, (V, V)) == 3 * 4 + 10

    A, f = fem.assemble(MASS, V, V) + 2 * fem.assemble(JUMPS, V, V), np.arange(4.0)
    known = np.linalg.solve(fem.assemble(MASS + 2 * JUMPS, V, V).todense(), f)
    assert_allclose(fem.solve(A, f, V).values, known)
    assert_allclose(fem.factorized(MASS + 2 * JUMPS, V)(f).values, known)


@pytest.mark.parametrize("cell", ["quad", "tetra"])
def test_periodic_sides_are_interior(cell):
    mesh = scrambled(unit(cell, 4))
    V = broken(mesh, 3, periodic={"left": "right"})
    exact = lambda x: jnp.sin(2 * np.pi * x[0] + 1) * jnp.sin(np.pi * x[1])
    L = fem.dx(lambda v, f: 5 * np.pi**2 * f * v.value, f=exact)
    u = fem.solve(interior_penalty(mesh, 3, on=("top", "bottom")), L, V)
    assert fem.errornorm(u, exact) < 4e-3
    across = fem.dS(lambda v, n, x: v.value[0] * (n[0] + x[0]), "right")
    assert_allclose(fem.assemble(across, V).sum(), -1)


def test_penalties_reach_across_periodic_sides():
    m = fem.Function(broken(fem.interval(4), 0, periodic={"left": "right"}), [0, 1, 1, 3])
    assert_allclose(fem.tikhonov(m), (1 + 4 + 9) / 0.25)
    assert_allclose(fem.total_variation(m, smoothing=0), 6)


@pytest.mark.parametrize("scheme", ["central_difference", "newmark"])
def test_a_wave_on_broken_elements_keeps_its_period(scheme):
    mesh = fem.interval(12)
    u0 = fem.interpolate(lambda x: jnp.sin(np.pi * x[0]), broken(mesh, 2))
    times = np.linspace(0, 1, 400)
    found = fem.solve_dynamics(MASS, interior_penalty(mesh, 2), u0, 0.0, times, scheme=scheme)
    assert_allclose(found[-1], -u0.values, atol=2e-3)


def test_an_energy_may_have_jumps():
    """Two bars joined by a stiffening spring."""
    mesh = fem.interval(2)
    gap = lambda u: fem.jump(u.value)
    energy = fem.dx(lambda u: u.grad[0] ** 2 / 2) + fem.dS(lambda u: gap(u) ** 2 + gap(u) ** 4 / 4)
    energy += fem.ds(lambda u: u.value**2 / 2, "left") - fem.ds(lambda u: 3 * u.value, "right")
    u = fem.minimize(energy, fem.interpolate(0.0, broken(mesh, 1)))
    assert_allclose(u.values, [3, 4.5, 5.5, 7])


def test_slips_are_named():
    V = broken(fem.interval(2), 1)
    with pytest.raises(TypeError, match=r"as in jump\(u.value\)"):
        fem.assemble(fem.dS(lambda v: fem.jump(v)), V)
    with pytest.raises(ValueError, match="leading axis is the two sides"):
        fem.assemble(fem.dx(lambda v: fem.mean(v.value)), V)
    with pytest.raises(ValueError, match="is no share of one"):
        fem.assemble(JUMPS, V, V, local=True)
    star = fem.Mesh([[0, 0], [1, 0], [0, 1], [-1, 0]], [[0, 1], [0, 2], [0, 3]])
    with pytest.raises(fem.MeshError, match="more than two cells meet"):
        fem.assemble(fem.dS(lambda: 1.0), mesh=star)
