import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import CELLS, curved, mixed, unit

import jaxfem as fem


def drawn(ax):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[..., :3]
    plt.close(ax.figure)
    return np.ptp(pixels, axis=2).max() > 50 and ax.get_xlabel()


@pytest.mark.parametrize("mesh", [*(curved(unit(cell, 2)) for cell in CELLS), mixed()])
def test_meshes_and_functions(mesh):
    grouped = mesh.with_groups(cells={"c": [0]}, facets={"f": fem.BOUNDARY}, points={"p": [0]})
    assert drawn(fem.plot.mesh(grouped, numbers=mesh.dim < 3))
    V, W = fem.FunctionSpace(mesh, 3), fem.FunctionSpace(mesh, 1, (mesh.dim,))
    assert drawn(fem.plot.function(fem.Function(V, V.points[:, 0]), surface=True))
    assert drawn(fem.plot.function(fem.Function(W, W.points)))
    assert drawn(fem.plot.function(fem.per_cell(mesh, np.arange(mesh.num_cells))))


def test_high_degrees_are_sampled_inside_cells():
    V = fem.FunctionSpace(fem.interval(1), 5)
    _, given = plt.subplots()
    assert fem.plot.function(fem.Function(V, V.points[:, 0] ** 5), ax=given) is given
    x, y = given.lines[0].get_data()
    assert len(x) > 20
    np.testing.assert_allclose(y, x**5, atol=1e-13)


@pytest.mark.parametrize("cell", CELLS)
def test_elements(cell):
    element = fem.LagrangeElement(cell, 2)
    assert drawn(fem.plot.nodes(element)) and drawn(fem.plot.basis(element))
    assert drawn(fem.plot.quadrature(cell, 4)) and drawn(
        fem.plot.quadrature(fem.quadrature(cell, 2))
    )


def test_charts():
    ax = fem.plot.convergence([0.1, 0.05], {"L2": [4e-2, 1e-2]})
    assert ax.get_legend().get_texts()[0].get_text() == "L2: rate 2.00"
    assert len(fem.plot.sparsity(np.eye(4)).lines[0].get_xdata()) == 4
    assert fem.plot.history([3.0, 1.0]).get_yscale() == "log"
    plt.close("all")
