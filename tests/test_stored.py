"""What a release stored still opens. Each file in `stored` was written at its format version."""

import equinox as eqx
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from helpers import ROOT, assert_allclose, assert_array_equal

import jaxfem as fem

STORED = ROOT / "tests" / "stored"
MESH = fem.unit_square(2)
V = fem.FunctionSpace(MESH, 2)
VALUES = V.points.prod(1)


@pytest.mark.parametrize("suffix", [".vtu", ".pvd", ".xdmf"])
def test_files_of_version_1(suffix):
    path = STORED / f"version1{suffix}"
    mesh = fem.read_mesh(path)
    assert_allclose(mesh.centroids, MESH.centroids)
    assert_array_equal(mesh.cell_groups["low"], range(4))
    assert_allclose(mesh.points[mesh.point_groups[7]], [[0.5, 0.5]])
    assert_allclose(fem.assemble(fem.ds(lambda x: x[0], on="right"), mesh=mesh), 1)
    for given in None, MESH:
        u = fem.read_fields(path, given)["u"]
        u = u[0] if suffix == ".pvd" else u
        assert u.space.element == V.element
        assert_allclose(u.values, u.space.points.prod(1), atol=1e-15)


def version_2():
    """The Functions in its files. Their values depend on where each node is."""
    mesh = fem.unit_cube(1, "wedge").with_groups(cells={3: [1]}, points={"pin": [7]})
    spaces = {
        "cubic": fem.FunctionSpace(mesh, 3),
        "periodic": fem.FunctionSpace(mesh, 2, 2, periodic={"left": "right"}),
        "broken": fem.FunctionSpace(mesh, 1, family=fem.DiscontinuousElement),
        "cells": fem.FunctionSpace(mesh, 0, (2, 2), fem.DiscontinuousElement),
        "history": fem.QuadratureSpace(mesh, 2),
    }
    return {
        name: fem.Function(
            W, np.multiply.outer(np.sin(W.points @ [1, 3, 7]), 1 + np.indices(W.shape).sum(0))
        )
        for name, W in spaces.items()
    }


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("suffix", [".vtu", ".pvd", ".xdmf"])
def test_files_of_version_2(suffix):
    fields = fem.read_fields(STORED / f"version2{suffix}")
    for name, u in version_2().items():
        stored = fields[name][0] if suffix == ".pvd" else fields[name]
        assert jax.tree.structure(stored) == jax.tree.structure(u)
        assert_allclose(stored.values, u.values, atol=1e-14)


def quadratic(x):
    return (1 + 2j) * x[::-1] * x[0] + np.arange(3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_moments_and_complex_values_of_version_2():
    """Both fields are of degree 3, on a cube whose tetrahedra have their vertices in any order."""
    fields = fem.read_fields(STORED / "version2_moments.vtu")
    for u in fields["flux"], fields["edges"]:
        x = u.space.mesh.centroids + 0.01
        assert_allclose(u(x), jax.vmap(quadratic)(x), atol=1e-11)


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
