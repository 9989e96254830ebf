"""A mesh as meshio's object."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxfem.mesh.cell_types import geometry_element, type_name
from jaxfem.mesh.places import Groups
from jaxfem.mesh.topology import Block, Topology
from jaxfem.reference import (
    ReferenceCell,
    SerendipityElement,
    facet_shapes,
    on_facets,
    positions_in,
)

if TYPE_CHECKING:
    import meshio


def to_meshio(topology: Topology, groups: Groups, points: np.ndarray) -> "meshio.Mesh":
    """Facets that are in a group become cells of their own, in blocks after the mesh's."""
    import meshio

    teach_meshio(topology.cells)
    named = groups.members
    sides = np.unique(np.concatenate([np.zeros(0, int), *named["facet"].values()]))
    blocks = [
        (block.type, np.array(block.nodes), "cell", block.start + np.arange(len(block.nodes)))
        for block in topology.blocks
    ]
    for block in topology.blocks:
        here, cells, side = block.among(sides)
        for shape, alike in facet_shapes(block.cell).items():
            if (own := np.isin(side, alike)).any():
                name, local = _facet_type(block, shape)
                rows = block.nodes[cells[own, None], local[side[own]]]
                blocks.append((name, rows, "facet", sides[here[own]]))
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


def _facet_type(block: Block, shape: ReferenceCell) -> tuple[str, np.ndarray]:
    """The type of a block's facets of one shape, and each side's nodes in that type's order."""
    if block.cell.dim == 1:
        return "vertex", block.cell.facets
    name = type_name(shape, block.element.degree)
    if isinstance(block.element, SerendipityElement) and name == "quad9":
        name = "quad8"
    X = on_facets(block.cell, shape, geometry_element(name).nodes)
    return name, positions_in(block.element.nodes, X)


def teach_meshio(names: Iterable[str]) -> None:
    """meshio cannot hold solids that its table of dimensions leaves out, such as a wedge15."""
    from meshio._mesh import topological_dimension

    for name in names:
        topological_dimension.setdefault(name, geometry_element(name).cell.dim)
