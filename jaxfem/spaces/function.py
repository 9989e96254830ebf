"""Functions: a space, and a value at each of its nodes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, as_float, one_line, replace
from jaxfem.mesh import Mesh
from jaxfem.reference import DiscontinuousElement
from jaxfem.spaces.basis import Table
from jaxfem.spaces.evaluation import evaluate
from jaxfem.spaces.space import FunctionSpace, StaticSpace, same_space, value_shape


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Function:
    """A member of a space. It is a pytree whose leaf is its values.

    Functions of one space add and subtract, and scale by numbers.

    Args:
        V: The space.
        values: One for each node, of shape `(V.num_nodes, *V.shape)`.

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
        vars(self).update(space=V, values=jnp.asarray(as_float(values, "a Function's values")))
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
        return replace(object.__new__(cls), space=space, values=children[-1])

    def __eq__(self, other: object) -> bool:
        return cast(bool, eqx.tree_equal(self, other))

    def __call__(self, points: ArrayLike) -> Float[Array, "..."]:
        """The values at any points of the mesh.

        Args:
            points: Of shape `(..., dim)`, and may be traced. In 1D bare numbers work too.

        Returns:
            An array of shape `(..., *V.shape)`.

        Raises:
            MeshError: If a point lies outside the mesh. Traced, that gives NaN.
        """
        return evaluate(self.space, nodal_values(self), points, grad=False)

    @property
    def grad(self) -> "Gradient":
        """The gradient, with a last axis of length dim. Call it, or give it as a coefficient."""
        return Gradient(self)

    def __add__(self, other: "Function") -> "Function":
        if not isinstance(other, Function):
            return NotImplemented
        if not same_space(self.space, other.space):
            raise ValueError(
                "only Functions of one space add and subtract. Bring one into the other's space "
                "with interpolate or project."
            )
        return replace(self, values=self.values + other.values)

    def __sub__(self, other: "Function") -> "Function":
        return self + -other if isinstance(other, Function) else NotImplemented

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
        return evaluate(self.function.space, nodal_values(self.function), points, grad=True)


def as_factor(factor: ArrayLike, what: str) -> Float[AnyArray, ""]:
    if isinstance(factor, Function | eqx.Module) or np.ndim(factor):
        raise TypeError(f"{what} can only be scaled by a number. Write other products in a form.")
    return as_float(factor, "the factor")


def nodal_values(u: Function) -> Float[AnyArray, "node *shape"]:
    """`u.values`, checked: pytree operations can change them behind the constructor's back."""
    if u.values.shape != value_shape(u.space):
        raise ValueError(
            f"this Function's values have shape {u.values.shape}, not {value_shape(u.space)}. "
            "If it is a batch, use it under jax.vmap."
        )
    return as_float(u.values, "a Function's values")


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
    values = as_float(values, "the values")
    if values.shape[:1] != (mesh.num_cells,):
        raise ValueError(
            f"per_cell needs one value for each of the {mesh.num_cells} cells, but the values "
            f"have shape {values.shape}. For values at nodes use Function."
        )
    return Function(FunctionSpace(mesh, 0, values.shape[1:], DiscontinuousElement), values)


def sample_on_host(
    u: Function,
    block: int,
    X: Float[np.ndarray, "point ref"],
    cells: np.ndarray | slice = slice(None),
) -> Float[np.ndarray, "cell point *shape"]:
    """The values at the same reference points in cells of one block, for pictures and files."""
    numbering = u.space._numbering
    local = np.asarray(nodal_values(u), float)[numbering.cell_nodes[block][cells].T]
    return np.swapaxes(Table.at(numbering.elements[block], X, grad=False).value(local), 0, 1)


def check_function(u: object, call: str) -> Function:
    if not isinstance(u, Function):
        raise TypeError(
            f"{call} takes a Function, but got {type(u).__name__}. Make one with interpolate, or "
            "write a form with dx."
        )
    return u
