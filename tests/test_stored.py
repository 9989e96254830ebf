"""What the first release stored still opens. The files in `stored` were written by it."""

from xml.etree import ElementTree

import equinox as eqx
import jax
import meshio
import orbax.checkpoint as ocp
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose, assert_array_equal

import jaxfem as fem

STORED = ROOT / "tests" / "stored"
MESH = fem.unit_square(2)
V = fem.FunctionSpace(MESH, 2)
VALUES = V.points.prod(1)


@pytest.mark.parametrize("suffix", [".vtu", ".pvd", ".xdmf"])
def test_files_of_version_1(suffix):
    path = STORED / f"version1{suffix}"
    if suffix == ".pvd":
        path = STORED / ElementTree.parse(path).find("Collection/DataSet").get("file")
    mesh = fem.read_mesh(path)
    assert_allclose(mesh.centroids, MESH.centroids)
    assert_array_equal(mesh.cell_groups["low"], range(4))
    assert_allclose(mesh.points[mesh.point_groups[7]], [[0.5, 0.5]])
    assert_allclose(fem.assemble(fem.ds(lambda x: x[0], on="right"), mesh=mesh), 1)
    assert_allclose(meshio.read(path).point_data["u"], mesh.points.prod(1), atol=1e-15)


def test_checkpoints_of_equinox(float32):
    zero = fem.Function(V, 0 * VALUES)
    assert_allclose(eqx.tree_deserialise_leaves(STORED / "version1.eqx", zero).values, VALUES)
    like = {"space": fem.FunctionSpace(MESH.with_points(MESH.points), 2), "values": zero.values}
    loaded = eqx.tree_deserialise_leaves(STORED / "version1_moved.eqx", like)
    assert_allclose(fem.Function(loaded["space"], loaded["values"])([2.0, 1.0]), 0.5)


def test_checkpoints_of_orbax(tmp_path):
    """Orbax goes by the keys of the leaves, also of those that are None."""
    as_released = {"space": {"mesh": {"_moved": None}}, "values": jax.numpy.asarray(VALUES)}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "u", {"u": as_released})
        checkpointer.wait_until_finished()
        loaded = checkpointer.restore(tmp_path / "u", {"u": fem.Function(V, 0 * VALUES)})
    assert_allclose(loaded["u"]([1.0, 0.5]), 0.5)
