"""Function spaces."""

import math
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray, check_size, float_dtype, is_traced, replace, whole_number
from jaxfem.mesh import (
    ByPlace,
    ByType,
    Mesh,
    Periodic,
    Place,
    by_type,
    coordinates,
    moved_points,
    sides_on,
    topology_of,
)
from jaxfem.reference import (
    ConstantElement,
    FiniteElement,
    LagrangeElement,
    QuadratureElement,
    ReferenceCell,
)
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.quantities import Quantity, quantity_shapes


class FunctionSpace(eqx.Module):
    """Piecewise polynomials on a mesh.

    Args:
        mesh: The mesh.
        degree: The polynomial degree.
        shape: That of a value: `()` for a scalar, `(2,)` for a vector in the plane. Raviart-Thomas
            and Nédélec elements give a vector with `()`, and k of them with `(k,)`.
        family: Any callable from `(cell, degree)` to a `FiniteElement`.
        periodic: Places whose nodes are identified, as in `{"left": "right"}`. Each must be a
            translate of its partner. `dS` takes them for interior facets.

    Attributes:
        mesh: The mesh.
        shape: The shape of a value.

    Raises:
        ValueError: If the degree or the shape is not valid, or cells cannot share the element's
            nodes.
        TypeError: If `periodic` is not a dict.
        MeshError: If periodic places do not match node for node.

    Examples:
        >>> fem.FunctionSpace(fem.unit_square(2), degree=2, shape=(2,))
        <FunctionSpace with 25 nodes of LagrangeElement('triangle', 2), shape (2,)>
    """

    mesh: Mesh
    shape: tuple[int, ...] = eqx.field(static=True)
    _numbering: Numbering = eqx.field(static=True)

    def __init__(
        self,
        mesh: Mesh,
        degree: int = 1,
        shape: tuple[int, ...] | int = (),
        family: Callable[[ReferenceCell, int], FiniteElement] = LagrangeElement,
        periodic: ByPlace[Place] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"a FunctionSpace needs a Mesh, but got {type(mesh).__name__}.")
        if not isinstance(periodic or {}, Mapping):
            raise TypeError(
                f'periodic must be a dict such as {{"left": "right"}}, but is {periodic!r:.80}.'
            )
        topology = topology_of(mesh)
        elements = [family(block.cell, degree) for block in topology.blocks]
        for block, element in zip(topology.blocks, elements):
            if not isinstance(element, FiniteElement) or element.cell != block.cell:
                raise TypeError(
                    f"family must give a FiniteElement on the {block.cell.name}, not {element!r}."
                )
        pairs = tuple((sides_on(mesh, a), sides_on(mesh, b)) for a, b in (periodic or {}).items())
        axes = shape if isinstance(shape, tuple | list) else (shape,)
        self.mesh = mesh
        self.shape = tuple(whole_number(n, "each entry of shape", 1) for n in axes)
        self._numbering = Numbering.of(topology, elements, pairs)
        check_size(self.num_dofs, "degrees of freedom")

    def __repr__(self) -> str:
        shape = f", shape {self.shape}" * bool(self.shape)
        return f"<{type(self).__name__} with {self._numbering}{shape}>"

    @property
    def num_nodes(self) -> int:
        """The number of rows of a Function's values."""
        return self._numbering.count

    @property
    def num_dofs(self) -> int:
        """The number of nodes, times the components at each."""
        return self.num_nodes * math.prod(self.shape)

    @property
    def points(self) -> Float[AnyArray, "node dim"]:
        """Where each node lies."""
        if moved_points(self.mesh) is None:
            return self._numbering.points
        return self._numbering.locations(coordinates(self.mesh))

    @property
    def cell_nodes(self) -> ByType[Int[np.ndarray, "cell node"]]:
        """The nodes of each cell: an array, or a dict by type on a mixed mesh."""
        return by_type(self.mesh, self._numbering.cell_nodes)

    @property
    def element(self) -> ByType[FiniteElement]:
        """The element, or a dict by type on a mixed mesh."""
        return by_type(self.mesh, list(self._numbering.elements))


class QuadratureSpace(FunctionSpace):
    """Values at the points of a quadrature rule, as for a material's history. It is a space.

    `interpolate` fills it, and an integral that has such a field or coefficient uses that rule. Its
    Functions have no gradient, and no values elsewhere: `project` one to get those.

    Args:
        mesh: The mesh.
        degree: That of the rule, as in `quadrature(cell, degree)`.
        shape: That of a value.

    Raises:
        ValueError: If the degree or the shape is not valid.

    Examples:
        >>> Q = fem.QuadratureSpace(fem.interval(1), 3)
        >>> print(*(f"{x:.3f}" for x in fem.interpolate(lambda x: x[0], Q).values))
        0.211 0.789
    """

    def __init__(self, mesh: Mesh, degree: int, shape: tuple[int, ...] | int = ()) -> None:
        super().__init__(mesh, degree, shape, QuadratureElement)


class ConstantSpace(FunctionSpace):
    """One unknown for the whole mesh, such as a multiplier or an unknown load. It is a space.

    Its Functions have values of shape `(1, *shape)`.

    Args:
        mesh: The mesh.
        shape: That of the value.

    Raises:
        ValueError: If the shape is not valid.

    Examples:
        >>> mean = fem.project(lambda x: x[0], fem.ConstantSpace(fem.interval(4)))
        >>> print(mean.values.round(3))
        [0.5]
    """

    def __init__(self, mesh: Mesh, shape: tuple[int, ...] | int = ()) -> None:
        super().__init__(mesh, 0, shape, ConstantElement)


class PairedSpace(FunctionSpace):
    """A space of complex values as solvers see it. Its shape begins with their two parts."""


def paired(V: FunctionSpace) -> PairedSpace:
    return replace(object.__new__(PairedSpace), **vars(V) | {"shape": (2, *V.shape)})


def unpaired(V: FunctionSpace) -> FunctionSpace:
    """With the same values, which are then components like any other."""
    return replace(object.__new__(FunctionSpace), **vars(V))


def own_shape(V: FunctionSpace) -> tuple[int, ...]:
    """That of the values at a node, which may be complex."""
    return V.shape[isinstance(V, PairedSpace) :]


def point_shape(V: FunctionSpace, quantity: Quantity = "value") -> tuple[int, ...]:
    """That of a Function's value, or of another quantity, at one point."""
    return *V.shape, *quantity_shapes(V._numbering.mapping, V.mesh.dim)[quantity]


def check_nodal(V: FunctionSpace, what: str, advice: str = "") -> None:
    if V._numbering.has_moments:
        raise ValueError(
            f"{what} needs values at nodes, but those of a "
            f"{type(V._numbering.elements[0]).__name__} are moments. {advice}".strip()
        )


# The space of a field, or a tuple of them for a mixed one.
Spaces = FunctionSpace | tuple[FunctionSpace, ...]
# One array for each space of a field. A field on a single space is a tuple of one.
Values = tuple[Float[AnyArray, "node ..."], ...]


def same_space(V: FunctionSpace, W: FunctionSpace) -> bool:
    return V._numbering == W._numbering and V.shape == W.shape


def value_shape(V: FunctionSpace) -> tuple[int, ...]:
    return (V.num_nodes, *V.shape)


def numbering_of(V: FunctionSpace) -> Numbering:
    return V._numbering


def space_of(
    mesh: Mesh, elements: Sequence[FiniteElement], shape: tuple[int, ...], periodic: Periodic
) -> FunctionSpace:
    """The space with this element on each block, of the class that a user would have made."""
    numbering = Numbering.of(topology_of(mesh), elements, periodic)
    kind: type[FunctionSpace] = QuadratureSpace if numbering.is_at_rule else FunctionSpace
    blank = object.__new__(ConstantSpace if numbering.is_global else kind)
    return replace(blank, mesh=mesh, shape=shape, _numbering=numbering)


def at_degree(V: FunctionSpace, degree: int) -> FunctionSpace:
    """The continuous space of the same shape and periodicity."""
    fine = V._numbering
    elements = [LagrangeElement(element.cell, degree) for element in fine.elements]
    return replace(V, _numbering=Numbering.of(fine.topology, elements, fine.periodic))


def continuous_space(V: FunctionSpace) -> FunctionSpace:
    """`V` if it is continuous, and otherwise a Lagrange space that resolves about as much."""
    if V._numbering.is_continuous:
        return V
    degree = V._numbering.degree // (2 if V._numbering.is_at_rule else 1)
    plain = FunctionSpace(V.mesh, max(degree, 1), point_shape(V))
    return space_of(V.mesh, plain._numbering.elements, plain.shape, V._numbering.periodic)


class StaticSpace:
    """A space on known points, as a static part of a pytree. It equals any on the same points."""

    def __init__(self, space: FunctionSpace) -> None:
        self.space = space

    @staticmethod
    def suits(space: object) -> bool:
        """Pytree operations can put anything in the place of a space, or of its points."""
        if not isinstance(mesh := getattr(space, "mesh", None), Mesh) or is_traced(mesh):
            return False
        points = moved_points(mesh)
        is_array = isinstance(points, np.ndarray | jax.Array)
        return is_array and mesh.points.shape == topology_of(mesh).points.shape

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StaticSpace) or not same_space(self.space, other.space):
            return False
        ours, theirs = self.space.mesh, other.space.mesh
        # Points that have passed through `jit` are rounded to the working precision.
        dtype = None if ours.points.dtype == theirs.points.dtype else float_dtype()
        static = {jax.tree.structure(mesh) for mesh in (ours, theirs)}  # Groups, and devices.
        return len(static) == 1 and (
            ours.points is theirs.points
            or np.array_equal(np.asarray(ours.points, dtype), np.asarray(theirs.points, dtype))
        )

    def __hash__(self) -> int:
        return hash(self.space._numbering)
