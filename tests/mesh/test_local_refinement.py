import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_allclose,
    assert_array_equal,
    curved,
    mixed,
    scrambled,
    sizes,
    unstructured,
    with_sides,
)

import jaxfem as fem


def qualities(mesh):
    """Each cell's measure over the power of its longest edge."""
    x = mesh.points[mesh.cells]
    pairs = itertools.combinations(range(mesh.dim + 1), 2)
    longest = np.max([np.linalg.norm(x[:, a] - x[:, b], axis=1) for a, b in pairs], axis=0)
    return np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / longest**mesh.dim


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("target", [0.0, 0.37])
def test_twenty_rounds_keep_the_mesh_conforming_and_its_cells_in_shape(dim, target):
    mesh = scrambled(unstructured(dim, 3)).with_groups(cells={"core": lambda x: x[0] < 0.5})
    first, core = mesh, sizes(mesh)[0][mesh.cell_groups["core"]].sum()
    worst = []
    for _ in range(20):
        nearest = np.argsort(np.linalg.norm(mesh.centroids - target, axis=1))[:4]
        mesh = mesh.refined(cells=nearest)
        worst.append(qualities(mesh).min())
    assert min(worst) > qualities(first).min() / (2 if dim == 2 else 4)
    assert min(worst[10:]) > 0.9 * min(worst[:10])
    assert fem.cell_size(mesh).values.min() < 2.0**-18 and mesh.num_cells < 50 * 8**dim
    assert_array_equal(mesh.points[: len(first.points)], first.points)
    measures = sizes(mesh)[0]
    assert_allclose([measures.sum(), measures[mesh.cell_groups["core"]].sum()], [1, core])
    # A hanging node would leave facets with one cell inside the box.
    assert_allclose(sizes(mesh, mesh._topology.boundary.sides)[0].sum(), 2 * dim)
    for name, facets in with_sides(mesh).facet_groups.items():
        assert_array_equal(mesh.facet_groups[name], facets)


def test_places_masks_and_indices_choose_alike():
    mesh = fem.unit_square(4).with_groups(
        cells={"corner": lambda x: x.sum() < 0.3},
        facets={"cut": lambda x: x[0] == 0.25},
        points={"edge": lambda x: x[0] == 0},
    )
    indices = mesh.cell_groups["corner"]
    ways = "corner", lambda x: x.sum() < 0.3, indices, np.isin(range(32), indices), list(indices)
    fine, *others = (mesh.refined(cells=way) for way in ways)
    assert all(np.array_equal(other.cells, fine.cells) for other in others)
    assert len(fine.cell_groups["corner"]) == 4 * len(indices)
    assert len(mesh.refined(2, "corner").cell_groups["corner"]) == 16 * len(indices)
    assert_array_equal(fine.point_groups["edge"], np.flatnonzero(fine.points[:, 0] == 0))
    assert len(fine.facet_groups["cut"]) == (fine.points[:, 0] == 0.25).sum() - 1 == 5
    assert_array_equal(mesh.refined(cells=[]).cells, mesh.cells)
    assert mesh.refined(cells=np.ones(32, bool)).num_cells == mesh.refined().num_cells


@pytest.mark.parametrize(
    "make",
    [
        lambda: fem.disk(2, degree=3),
        lambda: curved(scrambled(fem.unit_cube(1))),
        lambda: curved(fem.interval(3), 3),
    ],
)
def test_curved_cells_and_their_functions_are_carried_exactly(make):
    mesh, rng = make(), np.random.default_rng(0)
    fine = mesh.refined(cells=[0, mesh.num_cells - 1]).refined(cells=[1])
    assert_allclose(sizes(fine)[0].sum(), sizes(mesh)[0].sum(), rtol=1e-13)
    assert len(np.unique(fine.cells)) == len(fine.points)
    families = fem.LagrangeElement, fem.DiscontinuousElement
    families += (fem.RaviartThomasElement, fem.NedelecElement) * (mesh.dim > 1)
    for family in families:
        V, W = (fem.FunctionSpace(own, 2, family=family) for own in (mesh, fine))
        u, x = fem.Function(V, rng.normal(size=V.num_nodes)), fine.centroids
        assert_allclose(fem.interpolate(u, W)(x), u(x), atol=1e-10 * np.abs(u(x)).max())


def test_a_moved_mesh_is_refined_under_jit_with_its_derivatives():
    mesh = fem.unit_square(2)
    values = np.arange(24.0)

    def total(stretch):
        moved = mesh.with_points(mesh.points * jnp.array([[stretch, 1]]))
        V, W = (
            fem.FunctionSpace(own, 1, family=fem.DiscontinuousElement)
            for own in (moved, moved.refined(cells=[0]))
        )
        return fem.integrate(fem.interpolate(fem.Function(V, values), W))

    assert_allclose(jax.jit(jax.value_and_grad(total))(2.0), [23, 11.5])


def test_what_cannot_be_refined_is_refused():
    mesh = fem.unit_square(2)
    refused = {
        "of one type": lambda: mixed().refined(cells=[0]),
        "triangles or tetrahedra": lambda: fem.unit_square(2, "quad").refined(cells=[0]),
        "out of range": lambda: mesh.refined(cells=[8]),
        "cells= must": lambda: mesh.refined(cells=np.ones(3, bool)),
        "is traced": lambda: jax.jit(lambda k: mesh.refined(cells=k).num_cells)(np.arange(2)),
        "past the limit": lambda: mesh.refined(40, [0]),
    }
    for message, call in refused.items():
        with pytest.raises(fem.MeshError, match=message):
            call()
    line = fem.interval(1, 1, 2)
    with pytest.raises(fem.MeshError, match="too small to be halved"):
        for _ in range(60):
            line = line.refined(cells=[np.argmin(line.centroids)])
