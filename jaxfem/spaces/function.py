"""Functions: a space, and a value at each of its nodes."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, DTypeLike

from jaxfem.core import (
    AnyArray,
    as_float,
    as_number,
    concrete,
    is_complex,
    namespace,
    one_line,
    replace,
)
from jaxfem.mesh import Mesh, as_argument, coordinates, diameters, topology_of
from jaxfem.reference import DiscontinuousElement
from jaxfem.spaces.evaluation import evaluate
from jaxfem.spaces.space import (
    FunctionSpace,
    StaticSpace,
    check_nodal,
    paired,
    same_space,
    value_shape,
)
from jaxfem.spaces.tables import Table

Index = int | slice | EllipsisType | tuple[int | slice | EllipsisType, ...]


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Function:
    """A member of a space. It is a pytree whose leaf is its values.

    Functions of one space add and subtract, and so do constants. They scale by numbers. `u[i]` is a
    component, as a Function, and `np.asarray(u)` gives the values.

    Args:
        V: The space.
        values: One for each node, of shape `(V.num_nodes, *V.shape)`. They may be complex.

    Attributes:
        space: The space.
        values: The values, as a JAX array.

    Raises:
        ValueError: If the values have another shape.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> u = fem.Function(V, [0, 1, 4, 9, 16])
        >>> print(u(0.375), u.grad(0.375))
        2.5 [12.]
    """

    space: FunctionSpace
    values: Float[Array, "node *shape"]

    __array_ufunc__ = None  # So that a NumPy scalar on the left leaves the product to us.

    def __init__(self, V: FunctionSpace, values: ArrayLike) -> None:
        if not isinstance(V, FunctionSpace):
            raise TypeError(f"a Function needs a FunctionSpace, but got {type(V).__name__}.")
        vars(self).update(space=V, values=jnp.asarray(as_number(values, "a Function's values")))
        if self.values.shape != value_shape(V):
            raise ValueError(
                f"this space takes values of shape {value_shape(V)}, one row for each node, but "
                f"these have {self.values.shape}. For a constant or a callable use interpolate, "
                "and for one value in each cell use per_cell."
            )

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def __repr__(self) -> str:
        return f"<Function {one_line(self.values)}, in {repr(self.space)[1:]}"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, object]], StaticSpace | None]:
        """Known points of a moved mesh are static, so that what maps over the values spares them.

        Traced points, and batches, must be leaves. Checkpoints depend on these keys.
        """
        key = jax.tree_util.GetAttrKey
        if StaticSpace.suits(self.space):
            return [(key("values"), self.values)], StaticSpace(self.space)
        return [(key("space"), self.space), (key("values"), self.values)], None

    def tree_flatten(self) -> tuple[list[object], StaticSpace | None]:
        children, static = self.tree_flatten_with_keys()
        return [child for _, child in children], static

    @classmethod
    def tree_unflatten(cls, static: StaticSpace | None, children: Sequence[object]) -> Self:
        space = static.space if static else children[0]
        if isinstance(mesh := getattr(space, "mesh", None), Mesh) and as_argument(mesh) is not mesh:
            space = replace(space, mesh=as_argument(mesh))
        return replace(object.__new__(cls), space=space, values=children[-1])

    def __eq__(self, other: object) -> bool:
        return cast(bool, eqx.tree_equal(self, other))

    def __call__(self, points: ArrayLike) -> Float[Array, "..."]:
        """The values at any points of the mesh.

        Args:
            points: Of shape `(..., dim)`, and may be traced. In 1D bare numbers work too.

        Returns:
            An array of shape `(..., *V.shape)`. An element of vectors adds an axis for them.

        Raises:
            MeshError: If a point lies outside the mesh. Traced, that gives NaN.
        """
        return evaluate(self.space, nodal_values(self), points, "value")

    @property
    def grad(self) -> "Gradient":
        """The gradient, with a last axis of length dim. Call it, or give it as a coefficient."""
        check_has_gradient(self.space, "this Function")
        return Gradient(self)

    @property
    def real(self) -> "Function":
        """The real part."""
        return replace(self, values=self.values.real)

    @property
    def imag(self) -> "Function":
        """The imaginary part."""
        return replace(self, values=self.values.imag)

    def __getitem__(self, index: Index) -> "Function":
        values, shape = nodal_values(self), self.space.shape
        if not shape:
            check_nodal(self.space, "u[i]", "Use fem.derived(lambda u: u.value[i], u).")
            raise TypeError(
                "a scalar Function has no components. For its value at a node, index u.values."
            )
        chosen = np.arange(math.prod(shape)).reshape(shape)[index]
        V = replace(self.space, shape=np.shape(chosen))
        return Function(V, values.reshape(len(values), -1)[:, chosen])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __add__(self, other: "Function | ArrayLike") -> "Function":
        if not isinstance(other, Function):
            constant = jnp.broadcast_to(self._constant(other), self.values.shape)
            return replace(self, values=self.values + constant)
        if not same_space(self.space, other.space):
            raise ValueError(
                "only Functions of one space add and subtract. Bring one into the other's space "
                "with interpolate or project."
            )
        return replace(self, values=self.values + other.values)

    __radd__ = __add__

    def __sub__(self, other: "Function | ArrayLike") -> "Function":
        return self + -(other if isinstance(other, Function) else self._constant(other))

    def __rsub__(self, other: ArrayLike) -> "Function":
        return -self + other

    def _constant(self, given: ArrayLike) -> Float[AnyArray, "*shape"]:
        constant = as_number(given, "what is added to a Function")
        if (known := concrete(constant)) is None or known.any():
            check_nodal(self.space, "adding a constant", "Add fem.interpolate(constant, V).")
        if constant.shape not in ((), self.space.shape):
            raise ValueError(
                f"a constant that is added to this Function is a number, or has the shape of one "
                f"value, {self.space.shape}, but this one has {constant.shape}. For values at "
                "nodes use fem.Function."
            )
        return constant

    def __neg__(self) -> "Function":
        return replace(self, values=-self.values)

    def __mul__(self, factor: ArrayLike) -> "Function":
        return replace(self, values=self.values * as_factor(factor, "a Function"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Function":
        return replace(self, values=self.values / as_factor(divisor, "a Function"))


class Gradient(eqx.Module):
    """A Function's gradient, with one more axis of length dim. It is a coefficient too."""

    function: Function

    def __repr__(self) -> str:
        return f"<Gradient of {repr(self.function)[1:]}"

    def __call__(self, points: ArrayLike) -> Float[Array, "..."]:
        return evaluate(self.function.space, nodal_values(self.function), points, "grad")


def check_has_gradient(V: FunctionSpace, name: str) -> None:
    if V._numbering.is_at_rule:
        raise ValueError(
            f"{name} belongs to a QuadratureSpace, and so has no gradient. fem.project it onto a "
            "FunctionSpace first."
        )


def as_factor(factor: ArrayLike, what: str) -> Float[AnyArray, ""]:
    if isinstance(factor, Function | eqx.Module) or np.ndim(factor):
        raise TypeError(f"{what} can only be scaled by a number. Write other products in a form.")
    return as_number(factor, "the factor")


def nodal_values(u: Function) -> Float[AnyArray, "node *shape"]:
    """`u.values`, checked: pytree operations can change them behind the constructor's back."""
    if u.values.shape != value_shape(u.space):
        raise ValueError(
            f"this Function's values have shape {u.values.shape}, not {value_shape(u.space)}. "
            "If it is a batch, use it under jax.vmap."
        )
    return as_number(u.values, "a Function's values")


def as_real(u: Function) -> Function:
    """The same Function or, if it is complex, its parts in a `PairedSpace`."""
    if not is_complex(u.values):
        return u
    parts = jnp.stack([u.values.real, u.values.imag], axis=-1 - len(u.space.shape))  # Or a stack.
    return replace(u, space=paired(u.space), values=parts)


def per_cell(mesh: Mesh, values: ArrayLike) -> Function:
    """The Function that has one value in each cell.

    Args:
        mesh: The mesh.
        values: Of shape `(mesh.num_cells, ...)`, in the order of `mesh.cells`.

    Returns:
        A discontinuous Function of degree 0.

    Raises:
        ValueError: If there is not one value for each cell.

    Examples:
        >>> print(fem.per_cell(fem.interval(4), [5, 6, 7, 8])(0.6))
        7.0
    """
    values = as_number(values, "the values")
    if values.shape[:1] != (mesh.num_cells,):
        raise ValueError(
            f"per_cell needs one value for each of the {mesh.num_cells} cells, but the values "
            f"have shape {values.shape}. For values at nodes use Function."
        )
    return Function(FunctionSpace(mesh, 0, values.shape[1:], DiscontinuousElement), values)


def cell_size(mesh: Mesh) -> Function:
    """Each cell's diameter, which is the greatest distance between two of its vertices.

    Args:
        mesh: The mesh. If it is moved, the sizes follow its points.

    Returns:
        A Function with one value in each cell, as from `per_cell`.

    Raises:
        TypeError: If it is not a mesh.

    Examples:
        >>> print(fem.cell_size(fem.rectangle(1, 1, upper=(3, 4))).values)
        [5. 5.]
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"cell_size takes a Mesh, but got {type(mesh).__name__}.")
    points = coordinates(mesh)
    sizes = [diameters(points[block.vertices]) for block in topology_of(mesh).blocks]
    return per_cell(mesh, namespace(points).concatenate(sizes))


def sample_on_host(
    u: Function,
    block: int,
    X: Float[np.ndarray, "point ref"],
    cells: np.ndarray | slice = slice(None),
) -> Float[np.ndarray, "cell point *shape"]:
    """The values at the same reference points in cells of one block, for pictures and files."""
    numbering = u.space._numbering
    local = np.asarray(as_float(nodal_values(u), "what is drawn"), float)[
        numbering.cell_nodes[block][cells].T
    ]
    return np.swapaxes(Table.at(numbering.elements[block], X, 0).value(local), 0, 1)


def check_function(u: object, call: str) -> Function:
    if not isinstance(u, Function):
        raise TypeError(
            f"{call} takes a Function, but got {type(u).__name__}. Make one with interpolate, or "
            "write a form with dx."
        )
    return u
