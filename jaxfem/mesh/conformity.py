"""Finding cracks between cells: a hanging node, or a quad that meets triangles."""

import warnings

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import MeshError, and_more
from jaxfem.mesh.geometry import format_point
from jaxfem.mesh.topology import SIDES, Topology, group_rows, label_rows

_ON_EDGE = 1e-6  # As a share of the edge's length.
_NEAREST = 4


def check_facet_shapes(topology: Topology) -> None:
    if len(topology.facet_widths) == 1:
        return
    vertices, sides = topology.boundary
    is_quad = vertices[:, 2] != vertices[:, 3]
    halves = vertices[is_quad][:, [[0, 1, 2], [1, 2, 3], [2, 3, 0], [3, 0, 1]]].reshape(-1, 3)
    labels, _ = label_rows(np.concatenate([halves, vertices[~is_quad, :3]]))
    covered = np.isin(labels[: len(halves)], labels[len(halves) :]).reshape(-1, 4).any(1)
    if len(bad := sides[is_quad][covered]):
        raise MeshError(
            f"a quad of cell {bad[0] // SIDES}{and_more(len(bad))} meets triangles of other cells, "
            "so they share no facets and nothing would flow between them. Put a pyramid between."
        )


def warn_of_hanging_nodes(topology: Topology) -> None:
    """Once for each topology. It needs the boundary, which reading a file should not wait for."""

    def check() -> None:
        hanging = _on_edges(topology.points, topology.boundary.vertices)
        if len(hanging):
            warnings.warn(
                f"the mesh is not conforming: point {hanging[0]}{and_more(len(hanging))}, at "
                f"{format_point(topology.points[hanging[0]])}, hangs on an edge of a cell that it "
                "does not belong to. That leaves a crack, which counts as boundary. Unless one is "
                "meant, mesh both sides alike.",
                stacklevel=2,
            )

    if topology.dim > 1:
        topology.cache.get("conforming", check)


def _on_edges(
    points: Float[np.ndarray, "point dim"], facets: Int[np.ndarray, "facet vertex"]
) -> Int[np.ndarray, " hanging"]:
    """The vertices of these facets that lie strictly inside one of their edges."""
    from scipy.spatial import KDTree

    if not len(facets):
        return np.zeros(0, int)
    edges = np.stack([facets, np.roll(facets, 1, axis=1)], axis=2).reshape(-1, 2)
    edges = edges[edges[:, 0] != edges[:, 1]]
    order, first = group_rows(edges)
    start, end = points[edges[order[first]].T]
    vertices = np.unique(facets)
    tree = KDTree(points[vertices], balanced_tree=False)
    near = vertices[tree.query((start + end) / 2, k=min(_NEAREST, len(vertices)))[1]]
    length = np.linalg.norm(end - start, axis=1, keepdims=True)
    tangent, offset = (end - start) / length, (points[near] - start[:, None]) / length[..., None]
    along = np.einsum("ekd,ed->ek", offset, tangent)
    across = np.linalg.norm(offset - along[..., None] * tangent[:, None], axis=2)
    return np.unique(near[(across < _ON_EDGE) & (np.abs(along - 0.5) < 0.499)])
