"""A mesh as meshio's object."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfem.mesh.cell_types import geometry_element, type_name
from jaxfem.mesh.places import Groups
from jaxfem.mesh.topology import Block, Topology
from jaxfem.reference import SerendipityElement, entity_cell, on_facets, positions_in

if TYPE_CHECKING:
    import meshio


def to_meshio(topology: Topology, groups: Groups, points: np.ndarray) -> "meshio.Mesh":
    """Facets that are in a group become cells of their own, in blocks after the mesh's."""
    import meshio

    named = groups.members
    sides = np.unique(np.concatenate([np.zeros(0, int), *named["facet"].values()]))
    blocks = [
        (block.type, np.array(block.nodes), "cell", block.start + np.arange(len(block.nodes)))
        for block in topology.blocks
    ]
    for block in topology.blocks:
        here, cells, side = block.among(sides)
        if len(here):
            name, local = _facet_type(block)
            rows = block.nodes[cells[:, None], local[side]]
            blocks.append((name, rows, "facet", sides[here]))
    cell_sets = {
        name: [np.flatnonzero(np.isin(ids, named[kind].get(name, []))) for *_, kind, ids in blocks]
        for name in {**named["cell"], **named["facet"]}
    }
    return meshio.Mesh(
        np.array(points),
        [block[:2] for block in blocks],
        cell_sets=cell_sets,
        point_sets={name: np.array(members) for name, members in named["point"].items()},
    )


def _facet_type(block: Block) -> tuple[str, np.ndarray]:
    """The type of a block's facets, and the nodes of each side in that type's order."""
    cell = block.cell
    if cell.dim == 1:
        return "vertex", cell.facets
    name = type_name(entity_cell(cell, cell.dim - 1), block.element.degree)
    if isinstance(block.element, SerendipityElement) and cell.dim == 3:
        name = "quad8"
    return name, positions_in(block.element.nodes, on_facets(cell, geometry_element(name).nodes))
