from types import SimpleNamespace

import numpy as np
import pytest
from helpers import hybrid, unstructured

import jaxfem as fem
from jaxfem.mesh import Partition, topology_of


def cut(mesh, count):
    """The cells of each device, and the number of points that several devices have."""
    team = SimpleNamespace(size=count, pooled=lambda rows: rows)
    topology = topology_of(mesh)
    devices, touched = Partition(topology, team).devices, np.zeros((len(mesh.points), count), bool)
    for block in topology.blocks:
        touched[block.vertices, devices[block.start :][: len(block.nodes), None]] = True
    return np.bincount(devices, minlength=count), np.sum(touched.sum(1) > 1)


@pytest.mark.parametrize("count", [2, 3, 7, 16])
@pytest.mark.parametrize("mesh", [unstructured(2, 9), hybrid(4), fem.interval(5)], ids=str)
def test_shares_differ_by_a_cell_at_most(mesh, count):
    assert np.ptp(cut(mesh, count)[0]) <= 1


def test_a_cube_is_cut_along_its_middle_planes():
    assert cut(fem.unit_cube(8), 8)[1] == 9**3 - 8**3


def test_flat_cells_are_cut_where_they_are_fewest_and_not_across_the_longest_side():
    assert cut(fem.rectangle(4, 40, upper=(10, 1)), 4)[1] == 3 * 5


def test_a_slanted_strip_is_cut_straight_across():
    strip = fem.rectangle(40, 10, upper=(4, 1), cell="quad")
    turned = fem.Mesh(strip.points @ np.array([[1, 1], [-1, 1]]), strip.cells)
    assert cut(turned, 2)[1] == 11
