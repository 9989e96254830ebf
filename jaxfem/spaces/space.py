"""Function spaces."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from jaxfem.core import AnyArray, check_size, replace, whole_number
from jaxfem.mesh import Mesh, Place, by_type, coordinates, members, moved_points, topology_of
from jaxfem.reference import FiniteElement, LagrangeElement, ReferenceCell
from jaxfem.spaces.numbering import Numbering


class FunctionSpace(eqx.Module):
    """Piecewise polynomials on a mesh, with values of the given `shape`.

    `family` is any `(cell, degree) -> FiniteElement`. `periodic={"left": "right"}` identifies
    the nodes of two places that are translates of each other.
    """

    mesh: Mesh
    shape: tuple[int, ...] = eqx.field(static=True)
    _numbering: Numbering = eqx.field(static=True)

    def __init__(
        self,
        mesh: Mesh,
        degree: int = 1,
        shape: tuple[int, ...] = (),
        family: Callable[[ReferenceCell, int], FiniteElement] = LagrangeElement,
        periodic: Mapping[Place, Place] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"a FunctionSpace needs a Mesh, but got {type(mesh).__name__}.")
        topology = topology_of(mesh)
        elements = [family(block.cell, degree) for block in topology.blocks]
        for block, element in zip(topology.blocks, elements):
            if not isinstance(element, FiniteElement) or element.cell != block.cell:
                raise TypeError(
                    f"family must give a FiniteElement on the {block.cell.name}, not {element!r}."
                )
        sides = lambda place: members(mesh, place, "facet")["facet"]
        pairs = tuple((sides(a), sides(b)) for a, b in (periodic or {}).items())
        axes = shape if isinstance(shape, tuple | list) else (shape,)
        self.mesh = mesh
        self.shape = tuple(whole_number(n, "each entry of shape", 1) for n in axes)
        self._numbering = Numbering.of(topology, elements, pairs)
        check_size(self.num_dofs, "degrees of freedom")

    def __repr__(self) -> str:
        return f"<FunctionSpace with {self._numbering}, shape {self.shape}>"

    @property
    def num_nodes(self) -> int:
        return self._numbering.count

    @property
    def num_dofs(self) -> int:
        return self.num_nodes * math.prod(self.shape)

    @property
    def points(self) -> Float[AnyArray, "node dim"]:
        """Where each node lies."""
        if moved_points(self.mesh) is None:
            return self._numbering.points
        return self._numbering.locations(coordinates(self.mesh))

    @property
    def cell_nodes(self) -> Any:
        """The nodes of each cell: an array, or a dict by type on a mixed mesh."""
        return by_type(self.mesh, self._numbering.cell_nodes)

    @property
    def element(self) -> Any:
        """The element, or a dict by type on a mixed mesh."""
        return by_type(self.mesh, list(self._numbering.elements))


def same_space(V: FunctionSpace, W: FunctionSpace) -> bool:
    return V._numbering == W._numbering and V.shape == W.shape


def value_shape(V: FunctionSpace) -> tuple[int, ...]:
    return (V.num_nodes, *V.shape)


def numbering_of(V: FunctionSpace) -> Numbering:
    return V._numbering


def at_degree_one(V: FunctionSpace) -> FunctionSpace:
    """The continuous space of the same shape and periodicity."""
    fine = V._numbering
    elements = [LagrangeElement(element.cell, 1) for element in fine.elements]
    return replace(V, _numbering=Numbering.of(fine.topology, elements, fine.periodic))
