"""Meshes of intervals, rectangles, boxes and disks."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxfem.core import MeshError, check_size, is_traced, whole_number
from jaxfem.mesh.cell_types import geometry_element, type_name
from jaxfem.mesh.entities import number_nodes
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.places import BOUNDARY
from jaxfem.reference import (
    ReferenceCell,
    check_degree,
    is_simplex,
    kuhn_simplices,
    subdivide,
    vertex_weights,
)

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_CELLS = {1: ("interval",), 2: ("triangle", "quad"), 3: ("tetra", "hexahedron", "wedge", "pyramid")}
Point = Sequence[float]


def interval(n: int, a: float = 0, b: float = 1) -> Mesh:
    """Equal cells on a line.

    Args:
        n: The number of cells.
        a: The left end.
        b: The right end.

    Returns:
        A mesh with the facet groups `left` and `right`.

    Raises:
        MeshError: If `n` is not positive, or `a` is not below `b`.

    Examples:
        >>> print(fem.interval(2, b=4).points.ravel())
        [0. 2. 4.]
    """
    return _grid([n], [a], [b], "interval")


def rectangle(
    nx: int, ny: int, lower: Point = (0, 0), upper: Point = (1, 1), cell: str = "triangle"
) -> Mesh:
    """A grid on a rectangle.

    Args:
        nx: The number of divisions along x.
        ny: Along y.
        lower: The corner with the least coordinates.
        upper: The opposite corner.
        cell: `"quad"`, or `"triangle"` for two in place of each.

    Returns:
        A mesh with the facet groups `left`, `right`, `bottom` and `top`.

    Raises:
        MeshError: If a count is not positive, the corners are traced or not in order, or there is
            no such cell.

    Examples:
        >>> fem.rectangle(4, 2, upper=(2.0, 1.0), cell="quad").num_cells
        8
    """
    return _grid([nx, ny], lower, upper, cell)


def box(
    nx: int,
    ny: int,
    nz: int,
    lower: Point = (0, 0, 0),
    upper: Point = (1, 1, 1),
    cell: str = "tetra",
) -> Mesh:
    """A grid on a box.

    Args:
        nx: The number of divisions along x.
        ny: Along y.
        nz: Along z.
        lower: The corner with the least coordinates.
        upper: The opposite corner.
        cell: `"hexahedron"`, or in place of each six `"tetra"`, two `"wedge"` or six `"pyramid"`.

    Returns:
        A mesh with the groups of `rectangle`, and `front` and `back` along z.

    Raises:
        MeshError: If a count is not positive, the corners are traced or not in order, or there is
            no such cell.

    Examples:
        >>> fem.box(4, 1, 1, upper=(1.0, 0.1, 0.1)).num_cells
        24
    """
    return _grid([nx, ny, nz], lower, upper, cell)


def unit_square(n: int, cell: str = "triangle") -> Mesh:
    """A grid on the unit square.

    Args:
        n: The number of divisions along each side.
        cell: `"quad"`, or `"triangle"` for two in place of each.

    Returns:
        The mesh `rectangle(n, n)`.

    Raises:
        MeshError: If `n` is not positive, or there is no such cell.

    Examples:
        >>> sorted(fem.unit_square(2).facet_groups)
        ['bottom', 'left', 'right', 'top']
    """
    return rectangle(n, n, cell=cell)


def unit_cube(n: int, cell: str = "tetra") -> Mesh:
    """A grid on the unit cube.

    Args:
        n: The number of divisions along each edge.
        cell: `"hexahedron"`, or in place of each six `"tetra"`, two `"wedge"` or six `"pyramid"`.

    Returns:
        The mesh `box(n, n, n)`.

    Raises:
        MeshError: If `n` is not positive, or there is no such cell.

    Examples:
        >>> fem.unit_cube(2, "hexahedron").cells.shape
        (8, 8)
    """
    return box(n, n, n, cell=cell)


def _in_cube(cell: ReferenceCell) -> Int[np.ndarray, "cell vertex dim"]:
    """The corners of the cells that fill a unit cube. Of pyramids, only their bases."""
    cube, corners = ReferenceCell("hexahedron"), cell.vertices.astype(int)
    if cell.name == "pyramid":
        return cube.vertices[cube.facets[:, ::-1]].astype(int)
    if cell.name == "wedge":
        return np.array([corners, np.abs([1, 1, 0] - corners)])
    return kuhn_simplices(cell.dim) if is_simplex(cell) else corners[None]


def _grid(counts: Sequence[int], lower: Point, upper: Point, name: str) -> Mesh:
    dim = len(counts)
    counts = [whole_number(n, "the number of cells", 1, MeshError) for n in counts]
    name = getattr(name, "name", name)
    if name not in _CELLS[dim]:
        raise MeshError(f"cell must be {' or '.join(map(repr, _CELLS[dim]))}, but is {name!r}.")
    if is_traced((lower, upper)):
        raise MeshError("the corners are traced. Move a fixed mesh with mesh.with_points(points).")
    if not (np.shape(lower) == np.shape(upper) == (dim,) and np.less(lower, upper).all()):
        raise MeshError(f"{lower} must lie below {upper} in each of {dim} coordinate(s).")
    cell = ReferenceCell(name)
    corners = _in_cube(cell)
    check_size(math.prod(counts) * corners[..., 0].size, "cell nodes", MeshError)

    lattice = np.indices([n + 1 for n in reversed(counts)]).reshape(dim, -1)[::-1]
    axes = [np.linspace(float(a), float(b), n + 1) for a, b, n in zip(lower, upper, counts)]
    origins = np.flatnonzero((lattice < np.array(counts)[:, None]).all(0))
    strides = np.cumprod([1, *(n + 1 for n in counts[:-1])])
    cells = (origins[:, None, None] + corners @ strides).reshape(-1, corners.shape[1])
    points = np.stack([axis[index] for axis, index in zip(axes, lattice)], axis=1)
    if name == "pyramid":  # The six of a cube meet at a new point in its centre.
        cells = np.column_stack([cells, len(points) + np.arange(len(cells)) // 6])
        points = np.concatenate([points, (points[origins] + points[origins + strides.sum()]) / 2])
    mesh = Mesh(points, {type_name(cell, 1): cells})
    outer = ((lattice == 0) | (lattice == np.array(counts)[:, None])).any(0)
    facets = mesh._topology.sides_among(np.pad(outer, (0, len(points) - len(outer)))).vertices
    return mesh.with_groups(
        facets={
            side: facets[(index[facets] == end).all(1)]
            for index, n, sides in zip(lattice, counts, _SIDES)
            for side, end in zip(sides, (0, n))
        }
    )


def disk(n: int, radius: float = 1, degree: int = 1) -> Mesh:
    """Triangles in rings about the origin.

    Args:
        n: The number of rings.
        radius: The radius.
        degree: That of the geometry. Above 1, the cells on the rim are curved.

    Returns:
        A mesh with the facet group `boundary`.

    Raises:
        MeshError: If `n` or `radius` is not positive.

    Examples:
        >>> fem.disk(2, degree=2)
        <Mesh of 61 points in 2D, 24 triangle6. Facet groups: boundary.>
    """
    n = whole_number(n, "the number of cells", 1, MeshError)
    cell = ReferenceCell("triangle")
    element = geometry_element(name := type_name(cell, check_degree(cell, degree, 1)))
    if is_traced(radius) or not radius > 0:
        raise MeshError(f"radius must be a known positive number, but is {radius}.")
    check_size(6 * n * n * len(element.nodes), "cell nodes", MeshError)

    # Each of six sectors is a subdivided triangle, whose rows are bent into rings.
    lattice = np.rint(subdivide(cell, n).corners * n).astype(int)
    ring = np.tile(lattice.sum(2), (6, 1))
    step = np.tile(lattice[..., 1], (6, 1)) + np.repeat(np.arange(6), n * n)[:, None] * ring
    cells = np.where(ring == 0, 0, 1 + 3 * ring * (ring - 1) + step % np.maximum(6 * ring, 1))
    angles = np.pi / 3 * step / np.maximum(ring, 1)
    z = np.zeros(cells.max() + 1, complex)
    z[cells] = ring / n * np.exp(1j * angles)

    weights = vertex_weights(cell, element.nodes)
    nodes = z[cells] @ weights.T
    for a, b in cell.facets:
        # Blend each arc's bulge smoothly into its cell, which keeps the optimal rate.
        rim = (ring[:, a] == n) & (ring[:, b] == n)
        t = np.clip((1 + weights[:, b] - weights[:, a]) / 2, 1e-9, 1 - 1e-9)
        start, end = angles[rim, a, None], angles[rim, b, None]
        chord = (1 - t) * np.exp(1j * start) + t * np.exp(1j * end)
        bulge = np.exp(1j * (start + t * (end - start))) - chord
        nodes[rim] += bulge * weights[:, a] * weights[:, b] / (t * (1 - t))
    straight = Mesh(np.stack([z.real, z.imag], axis=1), cells)._topology
    (table,), count = number_nodes(straight, [(element.nodes, element.entity_nodes)])
    points = np.empty((count, 2))
    points[table] = float(radius) * np.stack([nodes.real, nodes.imag], axis=-1)
    return Mesh(points, {name: table}).with_groups(facets={"boundary": BOUNDARY})
