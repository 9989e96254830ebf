"""Functions: a space, and a value at each of its nodes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import as_float, replace
from jaxfem.mesh import Mesh
from jaxfem.reference import DiscontinuousElement
from jaxfem.spaces.evaluation import evaluate
from jaxfem.spaces.holding import HeldSpace
from jaxfem.spaces.space import FunctionSpace, same_space, value_shape


class Function(eqx.Module):
    """A member of `space`. Call it, or its `.grad`, on points of shape (..., dim)."""

    _held: HeldSpace
    values: Float[Array, "node *shape"]

    __array_ufunc__ = None  # So that a NumPy scalar on the left leaves the product to us.

    def __init__(self, V: FunctionSpace, values: Any) -> None:
        if not isinstance(V, FunctionSpace):
            raise TypeError(f"a Function needs a FunctionSpace, but got {type(V).__name__}.")
        self._held, self.values = HeldSpace(V), jnp.asarray(as_float(values, "a Function's values"))
        if self.values.shape != value_shape(V):
            raise ValueError(
                f"this space takes values of shape {value_shape(V)}, one row for each node, but "
                f"these have {self.values.shape}. For a constant or a callable use interpolate, "
                "and for one value in each cell use per_cell."
            )

    @property
    def space(self) -> FunctionSpace:
        return self._held.space

    def __call__(self, points: Any) -> Float[Array, "..."]:
        return evaluate(self.space, nodal_values(self), points, grad=False)

    @property
    def grad(self) -> "Gradient":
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

    def __mul__(self, factor: Any) -> "Function":
        return replace(self, values=self.values * scalar(factor, "a Function"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Function":
        return replace(self, values=self.values / scalar(divisor, "a Function"))


class Gradient(eqx.Module):
    """A Function's gradient, with one more axis of length dim. It is a coefficient too."""

    function: Function

    def __call__(self, points: Any) -> Float[Array, "..."]:
        return evaluate(self.function.space, nodal_values(self.function), points, grad=True)


def scalar(factor: Any, what: str) -> Any:
    if isinstance(factor, eqx.Module) or np.ndim(factor):
        raise TypeError(f"{what} can only be scaled by a number. Write other products in a form.")
    return as_float(factor, "the factor")


def nodal_values(u: Function) -> Float[Array, "node *shape"]:
    """`u.values`, checked: pytree operations can change them behind the constructor's back."""
    if u.values.shape != value_shape(u.space):
        raise ValueError(
            f"this Function's values have shape {u.values.shape}, not {value_shape(u.space)}. "
            "If it is a batch, use it under jax.vmap."
        )
    return as_float(u.values, "a Function's values")


def per_cell(mesh: Mesh, values: Any) -> Function:
    """The Function that has one value in each cell, in the order of `mesh.cells`."""
    values = as_float(values, "the values")
    if values.shape[:1] != (mesh.num_cells,):
        raise ValueError(
            f"per_cell needs one value for each of the {mesh.num_cells} cells, but the values "
            f"have shape {values.shape}. For values at nodes use Function."
        )
    return Function(FunctionSpace(mesh, 0, values.shape[1:], DiscontinuousElement), values)


def sample_on_host(
    u: Function, block: int, X: Float[np.ndarray, "point ref"], cells: Any = slice(None)
) -> Float[np.ndarray, "cell point *shape"]:
    """The values at the same reference points in cells of one block, for pictures and files."""
    numbering = u.space._numbering
    local = np.asarray(nodal_values(u), float)[numbering.cell_nodes[block][cells]]
    return np.einsum("pn,cn...->cp...", numbering.elements[block].tabulate(X), local, optimize=True)


def check_function(u: Any, call: str) -> Function:
    if not isinstance(u, Function):
        raise TypeError(
            f"{call} takes a Function, but got {type(u).__name__}. Make one with interpolate, or "
            "write a form with dx."
        )
    return u
