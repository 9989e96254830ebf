import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import CELLS, assert_allclose, curved, mixed, unit
from matplotlib.colors import to_rgb
from PIL import Image

import jaxfem as fem


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pixels(ax):
    ax.figure.canvas.draw()
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255


def colours_at(ax, points):
    image = pixels(ax)
    columns, rows = ax.transData.transform(points).astype(int).T
    return image[rows, columns]


def shows(ax, colour):
    """Whether the colour appears within the axes, and so not only in a legend or a colour bar."""
    image, (left, bottom, right, top) = pixels(ax), ax.bbox.extents.astype(int)
    return (abs(image[bottom:top, left:right] - to_rgb(colour)).max(2) < 0.1).any()


MESHES = [*(curved(unit(cell, 2)) for cell in CELLS), mixed()]
PLANE = [mesh for mesh in MESHES if mesh.dim == 2]


@pytest.mark.parametrize("mesh", PLANE)
def test_each_point_has_the_colour_of_its_value(mesh):
    V, at, scale = fem.FunctionSpace(mesh, 3), np.asarray(mesh.centroids), {"vmin": -1, "vmax": 2}
    slope, steps = fem.Function(V, V.points @ [1.5, -0.5]), np.linspace(-1, 2, mesh.num_cells)
    for u, values in (slope, at @ [1.5, -0.5]), (fem.per_cell(mesh, steps), steps):
        ax = fem.plot.function(u, cmap="gray", **scale)
        assert_allclose(colours_at(ax, at)[:, 0], (values + 1) / 3, atol=0.02)


def test_a_vector_is_drawn_as_its_length_with_arrows_along_it():
    W = fem.FunctionSpace(fem.unit_square(3), 1, (2,))
    lengths, arrows = fem.plot.function(fem.Function(W, W.points * [3, -4])).collections
    assert_allclose(lengths.get_clim(), [0, 5])
    assert_allclose(arrows.U / arrows.V, 3 * arrows.X / (-4 * arrows.Y))


@pytest.mark.parametrize("mesh", [mesh for mesh in MESHES if mesh.dim > 1])
def test_surfaces_and_bodies_span_their_values(mesh):
    V = fem.FunctionSpace(mesh, 2)
    ax = fem.plot.function(fem.Function(V, 7 + 2 * V.points[:, 0]), surface=True, label="T")
    low, high = ax.collections[0].get_clim()
    assert_allclose([low, high], 7 + 2 * np.percentile(V.points[:, 0], [0, 100]), atol=0.1)
    assert ax.name == "3d" and ax.figure.axes[1].get_ylabel() == "T"
    assert shows(ax, plt.get_cmap("viridis")(0.5))


@pytest.mark.parametrize("mesh", MESHES)
def test_groups_are_drawn_in_the_colours_of_their_legend(mesh):
    grouped = fem.Mesh(mesh.points, mesh.cells).with_groups(facets={"f": fem.BOUNDARY})
    ax = fem.plot.mesh(grouped)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["f"]
    assert shows(ax, "C0") and not shows(fem.plot.mesh(grouped, groups=False), "C0")


def test_cells_and_points_are_marked_where_they_are():
    mesh = fem.Mesh([[0, 0], [2, 0], [0, 1], [2, 1]], [[0, 1, 2], [1, 3, 2]])
    mesh = mesh.with_groups(cells={"c": [1]}, points={"p": [2]})
    found = colours_at(fem.plot.mesh(mesh), [*mesh.centroids, mesh.points[2]])
    assert_allclose(found, [[1, 1, 1], 0.75 + np.array(to_rgb("C1")) / 4, to_rgb("C0")], atol=0.02)
    labels = fem.plot.mesh(mesh, numbers=True).texts
    assert [text.get_text() for text in labels] == list("012301")
    assert_allclose([text.get_position() for text in labels], [*mesh.points, *mesh.centroids])


def test_high_degrees_are_sampled_inside_cells():
    V = fem.FunctionSpace(fem.interval(1), 5)
    _, given = plt.subplots()
    assert fem.plot.function(fem.Function(V, V.points[:, 0] ** 5), ax=given) is given
    x, y = given.lines[0].get_data()
    assert len(x) > 20
    x, y = x[:-1], y[:-1]  # A NaN ends each piece of a line.
    assert_allclose(y, x**5, atol=1e-13)


@pytest.mark.parametrize("cell", CELLS)
def test_elements(cell):
    element, rule = fem.LagrangeElement(cell, 2), fem.quadrature(cell, 4)
    dim, lines = element.nodes.shape[1], fem.plot.nodes(element).lines
    marked = np.hstack([line.get_data_3d() if dim == 3 else line.get_data() for line in lines])
    assert_allclose(marked[:dim].T, element.nodes)
    for ax in fem.plot.quadrature(cell, 4), fem.plot.quadrature(rule):
        dots = ax.collections[-1]
        assert_allclose(dots.get_offsets()[:, 0], rule.points[:, 0])
        assert_allclose(dots.get_sizes() / 150, rule.weights / rule.weights.max())
    assert shows(fem.plot.basis(element), "C0" if dim == 1 else plt.get_cmap("viridis")(0.5))


def test_a_basis_function_is_one_at_its_own_node():
    ax = fem.plot.basis(fem.LagrangeElement("interval", 2), 2)
    x, y = ax.lines[0].get_data()
    x, y = x[:-1], y[:-1]  # A NaN ends each piece of a line.
    assert_allclose(y, 4 * x * (1 - x), atol=1e-13)


def test_charts():
    ax = fem.plot.convergence([0.1, 0.05], {"$L_2$": [4e-2, 1e-2], "$x_$": [2, 1]})
    ax.figure.canvas.draw()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["$L_2$: rate 2.00", r"\$x_\$: rate 1.00"]
    assert_allclose(ax.lines[0].get_xydata(), [[0.1, 4e-2], [0.05, 1e-2]])
    assert_allclose(fem.plot.sparsity(np.eye(3, k=1)).lines[0].get_xydata(), [[1, 0], [2, 1]])
    ax = fem.plot.history([3.0, 1.0])
    assert ax.get_yscale() == "log" and ax.lines[0].get_xydata().tolist() == [[0, 3], [1, 1]]


def test_a_deformed_shape():
    u = fem.interpolate(lambda x: jnp.array([x[0], 0]), fem.FunctionSpace(fem.unit_square(2), 1, 2))
    ax = fem.plot.function(fem.derived(lambda x, u: x[0], u), deform=2 * u, cmap="gray")
    assert_allclose(colours_at(ax, [[0.6, 0.5], [2.4, 0.5]])[:, 0], [0.2, 0.8], atol=0.02)
    with pytest.raises(ValueError, match="must be a displacement"):
        fem.plot.function(u, deform=u[0])


@pytest.mark.parametrize("cell", ["tetra", "hexahedron"])
def test_slices(cell):
    V = fem.FunctionSpace(unit(cell, 2), 2)
    u = fem.Function(V, V.points @ [0.5, 0.3, 0.2])
    style = {"cmap": "gray", "vmin": 0, "vmax": 1}
    for height in 0, 0.3, 0.5, 1:  # On the boundary, through cells, and along their facets.
        ax = fem.plot.function(u, slice=([0, height, 0], [0, 1, 0]), **style)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
        assert_allclose(colours_at(ax, [[0.8, 0.3]])[0, 0], 0.46 + 0.3 * height, atol=0.02)
    slanted = fem.plot.function(u, slice=([0.5] * 3, [1, 1, 0]))
    assert_allclose(slanted.dataLim.size, [2**0.5, 1])
    with pytest.raises(ValueError, match="misses the mesh"):
        fem.plot.function(u, slice=([0, 0, 2], [0, 0, 1]))


def test_several_slices_are_all_in_view():
    u, ax = fem.per_cell(unit("hexahedron", 1), [1]), plt.subplot(projection="3d")
    for x in 0.2, 0.9, 0.5:
        fem.plot.function(u, ax, slice=([x, 0, 0], [1, 0, 0]))
    assert_allclose(ax.get_xlim(), [0.2, 0.9])
    ax.clear()
    assert fem.plot.function(u, ax, slice=([0.5, 0, 0], [1, 0, 0])).get_xlim()[0] == 0.5


@pytest.mark.filterwarnings("error")
def test_a_tight_layout_makes_room_for_the_bar():
    ax = fem.plot.function(fem.per_cell(fem.rectangle(1, 1, upper=(3, 1)), [1, 2]), plt.subplot())
    ax.figure.tight_layout()
    pixels(ax)
    assert ax.figure.axes[1].get_tightbbox().x1 < ax.figure.bbox.x1


def test_streamlines_of_a_rotation_are_circles_within_the_mesh():
    V = fem.FunctionSpace(fem.disk(6), 1, 2)
    ax = fem.plot.function(fem.Function(V, V.points[:, ::-1] * [-1, 1]), streamlines=True)
    radii = [np.linalg.norm(line, axis=1) for line in ax.collections[1].get_segments()]
    assert len(radii) > 5 and max(map(np.ptp, radii)) < 0.02 and max(map(max, radii)) < 1.01


@pytest.mark.parametrize("length", [1, 3, 20])
def test_one_colour_bar_that_is_no_taller_than_its_plot(length):
    u = fem.per_cell(fem.rectangle(1, 1, upper=(length, 1)), [1, 2])
    ax = fem.plot.function(5 * u, fem.plot.function(u), label="second")
    pixels(ax)
    _, bar = ax.figure.axes
    assert bar.bbox.height <= 1.001 * ax.bbox.height and not bar.bbox.overlaps(ax.bbox)
    assert length > 4 or bar.bbox.height > 0.999 * ax.bbox.height
    assert (5, 10) in (bar.get_xlim(), bar.get_ylim())


@pytest.mark.parametrize("cell", ["interval", "quad", "tetra"])
def test_an_animation_has_one_scale(cell, tmp_path):
    V = fem.FunctionSpace(unit(cell, 1))
    u, ax = (
        fem.Function(V, V.points[:, 0]),
        plt.subplot(projection="3d" if cell == "tetra" else None),
    )
    fem.plot.animate([-3 * u, u], [0, 0.5], ax).save(tmp_path / "a.gif", writer="pillow", dpi=40)
    low, high = ax.get_ylim() if cell == "interval" else ax.collections[0].get_clim()
    assert_allclose([low, high], [-3, 1], atol=0.21)
    assert ax.get_title() == "t = 0.5" and len(ax.figure.axes) == 1 + (cell != "interval")
    assert Image.open(tmp_path / "a.gif").n_frames == 2
