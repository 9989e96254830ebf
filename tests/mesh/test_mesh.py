import jax
import numpy as np
import pytest
from helpers import CELLS, assert_allclose, curved, measures, mixed, unit, with_nan_as

import jaxfem as fem

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[0, 1, 7]], "cell 0 names point 7"),
        (SQUARE, [[1, 2, 3], [1, 3, 4]], "1-based"),
        (SQUARE, [[0, 1, 2], [0, 2, 2]], "cell 1.*repeated"),
        (SQUARE, [[0, 1, 2, 2]], "repeated vertex"),
        (SQUARE, [[0, 1, 2], [2, 0, 1]], "duplicate"),
        (SQUARE, [[0, 1, 3, 2]], "cell 0.*folded"),
        (SQUARE, [[0, 1, 2], [0, 1, 2, 3]], "differ in length"),
        (SQUARE, [[0, 1.5, 2]], "integer"),
        (SQUARE, [], "no cells"),
        (SQUARE, {"polygon": [[0, 1, 2, 3]]}, "unsupported cell type: polygon"),
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "zero-volume"),
        ([[0, 0], [1, np.nan], [2, 2]], [[0, 1, 2]], "point 1 has a NaN"),
        (np.zeros((2, 5)), [[0, 1]], "Transpose"),
        ([[0, 0], [1, 0], [0, 1], [0.5, 0.9], [0.5, 0.5], [0, 0.5]], [range(6)], "folded"),
    ],
)
def test_bad_arrays(points, cells, message):
    with pytest.raises(fem.MeshError, match=message):
        fem.Mesh(points, cells)


def test_pieces_that_touch_get_a_warning():
    with pytest.warns(UserWarning, match="touch without sharing"):
        fem.Mesh([0, 1, 1, 2], [[0, 1], [2, 3]])


@pytest.mark.parametrize("gap, touch", [(0, True), (1e-10, True), (1e-4, False)])
@pytest.mark.parametrize("dim", [2, 3])
def test_large_pieces_that_touch_at_one_corner(dim, gap, touch, recwarn):
    one = fem.unit_square(100) if dim == 2 else fem.unit_cube(15)
    points = np.concatenate([one.points, one.points + 1 + gap])
    fem.Mesh(points, np.concatenate([one.cells, one.cells + len(one.points)]))
    assert any("touch without sharing" in str(w.message) for w in recwarn) == touch


@pytest.mark.parametrize("scale, shift", [(1, 0), (1e-9, 0), (1, 1e6)])
def test_one_flat_cell_among_many_is_found(scale, shift):
    grid = fem.unit_square(130)
    points = shift + scale * np.concatenate([grid.points, [[2, 0], [2.001, 0.003], [2.002, 0.006]]])
    cells = np.insert(grid.cells, 20_000, len(grid.points) + np.arange(3), axis=0)
    with pytest.raises(fem.MeshError, match=r"1 zero-volume cell\(s\): cell 20000,"):
        fem.Mesh(points, cells)


def test_cells_of_either_orientation_among_many_have_their_area():
    grid = fem.unit_square(130)
    cells = np.array(grid.cells)
    cells[::7] = cells[::7, ::-1]
    mesh = fem.Mesh(grid.points, cells)
    assert fem.integrate(fem.interpolate(1.0, fem.FunctionSpace(mesh))) == pytest.approx(
        1, rel=1e-12
    )


@pytest.mark.parametrize("call", [lambda: fem.unit_cube(2000), lambda: fem.interval(4).refined(99)])
def test_sizes_are_refused_before_they_are_allocated(call):
    with pytest.raises(fem.MeshError, match="32-bit"):
        call()


@pytest.mark.parametrize("cell", CELLS)
def test_refinement_keeps_groups_and_geometry(cell):
    mesh = unit(cell, 2).with_groups(cells={"half": lambda x: x[0] < 0.5}, points={"origin": [0]})
    fine = mesh.refined(2)
    assert fine.num_cells == mesh.num_cells * 4**mesh.dim
    assert len(fine.points) == 9**mesh.dim
    assert (fine.centroids[fine.cell_groups["half"], 0] < 0.5).all()
    assert len(fine.cell_groups["half"]) == fine.num_cells / 2
    assert len(fine.facet_groups["right"]) == len(mesh.facet_groups["right"]) * 4 ** (mesh.dim - 1)
    assert_allclose(fine.points[fine.facet_groups["right"], 0], 1)
    assert_allclose(fine.points[fine.point_groups["origin"]], 0)
    J = fine.jacobian(np.full((1, mesh.dim), 0.2))
    assert_allclose(np.linalg.det(J), 8.0**-mesh.dim)


def test_curved_and_mixed_refinement():
    mesh = curved(mixed())
    assert_allclose(measures(mesh.refined()), measures(mesh), rtol=1e-12)
    assert mesh.map([[0.1, 0.2]], cell="quad9").shape == (8, 1, 2)
    with pytest.raises(fem.MeshError, match="cell="):
        mesh.map([[0.1, 0.2]])


def test_jacobian_is_the_derivative_of_the_map():
    mesh, X, h = fem.disk(2, degree=3), np.array([[0.2, 0.3]]), 1e-6
    differences = [(mesh.map(X + h * e) - mesh.map(X - h * e)) / (2 * h) for e in np.eye(2)]
    assert_allclose(mesh.jacobian(X), np.stack(differences, axis=-1), atol=1e-8)


def test_places():
    mesh = fem.unit_square(4)
    for place in lambda x: x[0] < 1e-9 or x[1] < 1e-9, ("left", "bottom", "left"):
        assert len(mesh.with_groups(facets={"new": place}).facet_groups["new"]) == 8
    moved = mesh.with_points(mesh.points + 5).with_groups(facets={"new": lambda x: x[0] < 1e-9})
    assert len(moved.facet_groups["new"]) == 4
    with pytest.raises(fem.MeshError, match=r'Did you mean "left".*bottom, left, right, top'):
        mesh.with_groups(facets={"new": "Left"})
    with pytest.raises(fem.MeshError, match="selects no cells"):
        mesh.with_groups(cells={"new": lambda x: x[0] > 2})
    with pytest.raises(fem.MeshError, match="no facet of any cell"):
        mesh.with_groups(facets={"new": [[0, 24]]})


def test_inverting_a_cell_is_an_error_or_nan():
    mesh = fem.interval(2)
    length = lambda x: fem.assemble(fem.dx(lambda: 1.0), mesh=mesh.with_points(x))
    good, bad = np.array([0, 0.5, 2]), np.array([0, 1.5, 1])
    with pytest.raises(fem.MeshError, match=r"cell 1.*inverted"):
        length(bad)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(length)))(np.stack([good, bad]))
    assert_allclose(with_nan_as(9, values), [2, 9])
    assert_allclose(with_nan_as(9, gradients), [[-1, 0, 1], [9, 9, 9]])


@pytest.mark.parametrize("cell", ["tetra", "hexahedron"])
def test_one_duplicate_among_many_cells(cell):
    """So many cells that some distinct ones hash alike."""
    mesh = fem.unit_cube(48, cell=cell)
    cells = np.asarray(mesh.cells)
    turned = cells[777, [1, 2, 0, 3] if cell == "tetra" else [1, 2, 3, 0, 5, 6, 7, 4]]
    with pytest.raises(fem.MeshError, match=f"cell {len(cells)} is a duplicate of cell 777:"):
        fem.Mesh(mesh.points, np.vstack([cells, turned]))
