"""`Direct()`, against SciPy's LU of the assembled matrix and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    MASS,
    STIFFNESS,
    assert_allclose,
    check_derivatives,
    elastic,
    mixed,
    stokes,
    unstructured,
)
from scipy.sparse import linalg

import jaxfem as fem
from jaxfem.linalg.direct import sizing
from jaxfem.linalg.direct.dissection import dissect
from jaxfem.systems import Constraints

DIRECT = fem.Direct()
WIND = fem.dx(lambda u, v: (u.grad[0] + u.grad[-1] / 3) * v.value)
LOAD = fem.dx(lambda v, x: jnp.sum(v.value) * (1 + x[0]))


def space(mesh, degree=1, vector=False, **options):
    return fem.FunctionSpace(mesh, degree, (mesh.dim,) if vector else (), **options)


def two_pieces():
    one = fem.unit_square(9)
    cells = np.concatenate([one.cells, one.cells + len(one.points)])
    return fem.Mesh(np.concatenate([one.points, one.points + 1e-3]), cells)


MATRICES = {
    "elastic": lambda: (elastic(2e11) + 1e9 * MASS, space(unstructured(3, 4), vector=True)),
    "advection": lambda: (1e-6 * STIFFNESS + WIND + MASS, space(mixed(12), 2)),
    "waves": lambda: (STIFFNESS - 3000 * MASS, space(unstructured(2, 40))),
    "no diagonal": lambda: (STIFFNESS - 3 * 301**2 * MASS + WIND, space(fem.interval(301))),
    "two pieces": lambda: (STIFFNESS + MASS, space(two_pieces())),
    "no couplings": lambda: (MASS, space(fem.unit_square(8), 1, family=fem.DiscontinuousElement)),
    "one cell": lambda: (STIFFNESS + MASS, space(fem.interval(1))),
    "plate": lambda: (elastic(1.0) + MASS, space(fem.box(16, 16, 1, upper=(1, 1, 0.02)), 2, True)),
    "large fronts": lambda: (STIFFNESS + 9 * WIND + MASS, space(fem.unit_cube(5), 3)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_solutions_equal_scipys(name):
    a, V = MATRICES[name]()
    u, info = fem.solve(a, LOAD, V, solver=DIRECT, full_output=True)
    A, b = fem.assemble(a, V, V).to_scipy(), np.ravel(fem.assemble(LOAD, V))
    expected = linalg.spsolve(A, b)
    assert_allclose(u.values.ravel(), expected, atol=1e-8 * np.abs(expected).max())
    assert info.method == "direct" and info.iterations <= 3


@pytest.mark.parametrize(("degree", "cell"), [(1, "quad"), (2, "triangle"), (3, "triangle")])
def test_the_first_separator_is_one_line_of_nodes(degree, cell):
    V = space(fem.rectangle(24, 12, upper=(1, 9), cell=cell), degree)
    layout = Constraints(V, None).structure.layout
    assert dissect(layout.pattern, layout.points, 1).pivot_counts[0] == 12 * degree + 1


@pytest.mark.parametrize(
    ("pressure", "x64"),
    [
        ("continuous", False),
        ("continuous", True),
        ("constant", True),
        ("constant", False),
    ],
)
def test_saddle_points_in_si_units(pressure, x64):
    """Water in a narrow channel, where p and u[1] vanish. No leaf can fix a constant pressure."""
    with jax.enable_x64(x64):
        mesh = fem.rectangle(24, 8, upper=(3e-3, 1e-3))
        V, Q = space(mesh, 2, vector=True), space(mesh)
        if pressure == "constant":
            Q = space(mesh, 0, family=fem.DiscontinuousElement)
        walls, push = {"top": 0.0, "bottom": 0.0}, fem.dx(lambda v: 8e3 * v[0].value[0])
        u, _ = fem.solve(stokes(1e-3), push, (V, Q), dirichlet=(walls, None), solver=DIRECT)
        y = V.points[:, 1] / 1e-3
        assert_allclose(u.values, np.outer(4 * y * (1 - y), [1, 0]), atol=1e-8 if x64 else 5e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_a_free_pressure_is_singular(x64):
    with jax.enable_x64(x64):
        mesh, push = fem.unit_square(8), fem.dx(lambda v: v[0].value[1])
        spaces = space(mesh, 2, vector=True), space(mesh)
        with pytest.raises(fem.SolveError, match="singular"):
            fem.solve(stokes(1.0), push, spaces, dirichlet=(0.0, None), solver=DIRECT)


def test_a_part_that_resonates_alone():
    """The whole is regular, though a leaf of the tree with its ends held is not."""
    V, h = space(fem.interval(63)), 1 / 63
    for cells in 16, 17:
        c = np.cos(np.pi / cells)
        a = STIFFNESS - 6 / h**2 * (1 - c) / (2 + c) * MASS
        A, b = fem.assemble(a, V, V).to_scipy(), np.asarray(fem.assemble(LOAD, V))
        found = fem.solve(a, LOAD, V, solver=DIRECT).values
        assert_allclose(found, linalg.spsolve(A, b), rtol=1e-6)


def test_derivatives_with_an_unsymmetric_matrix():
    V = space(fem.unit_square(9))
    solve = lambda k: fem.solve(
        k[0] * STIFFNESS + k[1] * WIND, LOAD, V, dirichlet=0.0, solver=DIRECT
    )
    check_derivatives(lambda k: jnp.sum(solve(k).values ** 2), [1.0, 8.0])


@pytest.mark.optimised
def test_factorisations_may_run_side_by_side():
    """With batches in LAPACK, as many as there are cores would wait for each other for ever."""
    V = space(fem.unit_square(60))
    peak = lambda k, side: fem.solve(
        k * STIFFNESS, fem.dx(lambda v: v.value), V, dirichlet={side: 0.0}, solver=DIRECT
    ).values.max()
    sides = "left", "right", "top", "bottom"
    assert_allclose(jax.jit(lambda k: [peak(k, side) for side in sides])(2.0), 0.25, rtol=1e-3)


def test_what_would_not_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(sizing, "device_memory", lambda: 10**7)
    V = space(fem.unit_square(40))
    solve = lambda k: fem.solve(k * STIFFNESS, LOAD, V, dirichlet=0.0, solver=DIRECT).values
    with pytest.raises(fem.SolveError, match=r"64 matrices of 1,521 unknowns would take 0\.\d+ GB"):
        jax.vmap(solve)(jnp.ones(64))
    with pytest.raises(MemoryError, match=r"the device has 0\.01 GB"):
        fem.factorized(STIFFNESS + MASS, space(fem.unit_cube(24)), solver=DIRECT)


def test_host_must_be_a_bool():
    with pytest.raises(TypeError, match="True or False"):
        fem.Direct("yes")
