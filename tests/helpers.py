import itertools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import Delaunay

import jaxfem as fem

ROOT = Path(__file__).parents[1]
CELLS = ["interval", "triangle", "quad", "tetra", "hexahedron"]
MASS = fem.dx(lambda u, v: jnp.sum(u.value * v.value))
STIFFNESS = fem.dx(lambda u, v: jnp.sum(u.grad * v.grad))


def assert_allclose(actual, desired, rtol=1e-7, atol=0, err_msg=""):
    """NumPy's, but NaN equals nothing: two solves that both failed do not agree."""
    np.testing.assert_allclose(actual, desired, rtol, atol, equal_nan=False, err_msg=err_msg)


def assert_array_equal(actual, desired):
    assert not np.any(np.asarray(actual) != np.asarray(actual)), "it has a NaN"
    np.testing.assert_array_equal(actual, desired)


def with_nan_as(number, x):
    """For a result that is expected to be NaN in some places."""
    return np.where(np.isnan(x), number, x)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"../shared/data/{name} is absent")
    return path


def load_gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"gmsh cannot load: {error}")
    return gmsh


def unit(cell, n):
    if cell == "interval":
        return fem.interval(n)
    return (fem.unit_square if cell in ("triangle", "quad") else fem.unit_cube)(n, cell)


def unstructured(dim, n):
    """A Delaunay mesh of the unit square or cube, with its inner points shaken."""
    x = unit(CELLS[2 * dim - 3], n).points
    inner = ((x > 0) & (x < 1)).all(1, keepdims=True)
    x = x + inner * np.random.default_rng(0).uniform(-0.25, 0.25, x.shape) / n
    return fem.Mesh(x, Delaunay(x).simplices if dim == 2 else unit("tetra", n).cells)


def mixed(n=4):
    """Quads on the left and triangles on the right."""
    grid = fem.unit_square(n, "quad")
    left = grid.centroids[:, 0] < 0.5
    triangles = grid.cells[~left][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return fem.Mesh(grid.points, {"quad": grid.cells[left], "triangle": triangles})


def hybrid(n=2, shake=0.0):
    """The unit cube in hexahedra, wedges, pyramids and tetrahedra, with points in random order."""
    grid, rng = fem.unit_cube(n, "hexahedron"), np.random.default_rng(0)
    x, y, _ = grid.centroids.T
    split = grid.cells[x > 0.5 + 1e-9]
    faces = split[:, fem.ReferenceCell("hexahedron").facets[:, ::-1]].reshape(-1, 4)
    cones = np.column_stack([faces, len(grid.points) + np.arange(len(faces)) // 6])
    at_end = (grid.points[faces, 0] == 1).all(1)
    cells = {
        "hexahedron": grid.cells[(x < 0.5 + 1e-9) & (y < 0.5)],
        "wedge": grid.cells[(x < 0.5 + 1e-9) & (y >= 0.5)][
            :, [0, 1, 2, 4, 5, 6, 3, 2, 0, 7, 6, 4]
        ].reshape(-1, 6),
        "pyramid": cones[~at_end],
        "tetra": cones[at_end][:, [0, 1, 2, 4, 0, 2, 3, 4]].reshape(-1, 4),
    }
    points = np.concatenate([grid.points, grid.centroids[x > 0.5 + 1e-9]])
    points += ((points > 0) & (points < 1)) * rng.uniform(-shake, shake, points.shape) / n
    order = rng.permutation(len(points))
    return fem.Mesh(points[order], {name: np.argsort(order)[c] for name, c in cells.items()})


def curved(mesh, degree=2, amount=0.04):
    """The same cells at a higher degree, bent smoothly."""
    from jaxfem.mesh.cell_types import geometry_element, type_name

    family = lambda cell, p: geometry_element(type_name(cell, p))
    V = fem.FunctionSpace(mesh, degree, family=family)
    tables = V._numbering.cell_nodes
    cells = {type_name(e.cell, degree): t for e, t in zip(V._numbering.elements, tables)}
    return fem.Mesh(V.points + amount * np.sin(3 * V.points[:, ::-1] + 1), cells)


def measures(mesh):
    return [float(fem.assemble(d(lambda: 1.0, degree=20), mesh=mesh)) for d in (fem.dx, fem.ds)]


def sizes(mesh, sides=None):
    """The measure and centroid of each cell, or of these sides. On the host, nothing compiles."""
    from jaxfem.reference import facet_shape, on_facets

    measures, centres = [], []
    for block in mesh._topology.blocks:
        cell = block.cell
        parts = [(slice(None), *fem.quadrature(cell, 10), np.eye(cell.dim))]
        if sides is not None:
            parts, (_, cells, local) = [], block.among(sides)
            for side in np.unique(local):
                X, weights = fem.quadrature(shape := facet_shape(cell, side), 20)
                corners = cell.vertices[cell.facets[side]]
                edges = (corners[[1, -1][: shape.dim]] - corners[0]).T
                parts.append(
                    (cells[local == side], on_facets(cell, shape, X)[side], weights, edges)
                )
        for chosen, X, weights, edges in parts:
            J = mesh.jacobian(X, block.type)[chosen] @ edges
            w = np.sqrt(np.linalg.det(J.mT @ J)) * weights
            measures.append(w.sum(1))
            centres.append(np.einsum("cq,cqd->cd", w, mesh.map(X, block.type)[chosen]))
    measures = np.concatenate(measures)
    return measures, np.concatenate(centres) / measures[:, None]


def check_derivatives(f, x, rtol=1e-6, h=1e-4):
    """Forward, reverse and second derivatives against central differences, under jit and vmap."""
    x = jnp.asarray(x, float)
    d = np.random.default_rng(1).uniform(0.5, 1, x.shape)
    everything = lambda x: jax.jvp(jax.value_and_grad(f), (x,), (d,))
    points = jnp.stack([x, x + h * d, x - h * d])
    (values, gradients), (slopes, curvatures) = jax.jit(jax.vmap(everything))(points)
    assert np.isfinite(curvatures).all() and slopes[0] != 0
    assert_allclose(slopes[0], (values[1] - values[2]) / (2 * h), rtol=rtol)
    assert_allclose(np.vdot(gradients[0], d), slopes[0], rtol=1e-7)
    size = np.abs(curvatures[0]).max() + np.abs(gradients[0]).max()
    assert_allclose(curvatures[0], (gradients[1] - gradients[2]) / (2 * h), atol=10 * rtol * size)
    return values[0], gradients[0]


def elastic(E, nu=0.3):
    """Plane strain in 2D."""

    def work(u, v, mu, lam):
        return mu * jnp.sum((u.grad + u.grad.T) * v.grad) + lam * u.grad.trace() * v.grad.trace()

    return fem.dx(work, mu=E / 2 / (1 + nu), lam=E * nu / (1 + nu) / (1 - 2 * nu))


def stokes(viscosity, order=slice(None)):
    """For the spaces (velocity, pressure)[order]."""

    def work(u, v, mu):
        (u, p), (v, q) = u[order], v[order]
        return mu * jnp.sum(u.grad * v.grad) - p.value * v.grad.trace() - q.value * u.grad.trace()

    return fem.dx(work, mu=viscosity)


def scrambled(mesh, seed=0):
    """With points and cells in a random order, and each cell turned or mirrored at random."""
    rng, cells = np.random.default_rng(seed), {}
    order = rng.permutation(len(mesh.points))
    for block in mesh._topology.blocks:
        corners, dim = block.cell.vertices, block.cell.dim
        if len(corners) == dim + 1:
            ways = list(itertools.permutations(range(dim + 1)))
        else:
            images = (
                np.abs(corners[:, axes] - flips)
                for axes in itertools.permutations(range(dim))
                for flips in corners
            )
            ways = [(image[:, None] == corners).all(2).argmax(1) for image in images]
        turned = np.take_along_axis(block.nodes, rng.choice(ways, len(block.nodes)), 1)
        cells[block.type] = rng.permutation(np.argsort(order)[turned])
    return with_sides(fem.Mesh(mesh.points[order], cells))


def with_sides(mesh):
    """The groups that a box has."""
    names = ("left", "right"), ("bottom", "top"), ("front", "back")
    ends = zip(names, mesh.points.min(0), mesh.points.max(0))
    sides = {
        name: lambda x, k=k, at=at: x[k] == at
        for k, (pair, *both) in enumerate(ends)
        for name, at in zip(pair, both)
    }
    return mesh.with_groups(facets=sides)


def shaken(mesh, amount):
    """With its inner points moved, so that quads and hexahedra are not affine."""
    x = mesh.points
    inner = ((x > x.min(0)) & (x < x.max(0))).all(1, keepdims=True)
    moves = inner * np.random.default_rng(0).uniform(-amount, amount, x.shape)
    return with_sides(fem.Mesh(x + moves, mesh._topology.cells))


def l_shape(n, cell="triangle"):
    grid = fem.rectangle(2 * n, 2 * n, (-1, -1), (1, 1), cell)
    return fem.Mesh(grid.points, grid.cells[~(grid.centroids > 0).all(1)])


def interior_penalty(mesh, degree, k=1.0, on=None):
    """The symmetric form of −∇·(k∇u), which is held at zero on the boundary or on a place."""
    weight, h = 10.0 * degree * (degree + mesh.dim - 1), fem.cell_size(mesh)

    def inner(u, v, n, k, h):
        fluxes = [fem.mean(k * (w.grad @ n)) for w in (u, v)]
        du, dv = fem.jump(u.value), fem.jump(v.value)
        return weight * fem.mean(k / h) * du * dv - fluxes[0] * dv - fluxes[1] * du

    def outer(u, v, n, k, h):
        return k * (
            2 * weight / h * u.value * v.value - u.grad @ n * v.value - v.grad @ n * u.value
        )

    cells = fem.dx(lambda u, v, k: k * u.grad @ v.grad, k=k)
    return cells + fem.dS(inner, k=k, h=h) + fem.ds(outer, on, k=k, h=h)


def darcy(k=1.0):
    """For the spaces (flux, potential). The load is minus the source."""

    def work(trial, test, k):
        (w, u), (z, v) = trial, test
        return w.value @ z.value / k - u.value * z.div - v.value * w.div

    return fem.dx(work, k=k)


def flux_and_potential(mesh, degree, **options):
    return (
        fem.FunctionSpace(mesh, degree, family=fem.RaviartThomasElement, **options),
        fem.FunctionSpace(mesh, degree - 1, family=fem.DiscontinuousElement),
    )


CURLS = fem.dx(lambda u, v: jnp.sum(u.curl * v.curl))
