"""What an integrand sees of a function at one point."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact
from numpy.typing import ArrayLike

from jaxfem.forms.sides import over_sides


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Field:
    """Its `value`, `grad` and `hess` and, of a vector, its `div` and `curl`.

    In `dS`, each has a leading axis for the two sides.
    """

    value: Inexact[Array, "*shape"]
    grad: Inexact[Array, "*shape dim"]
    hess: Inexact[Array, "*shape dim dim"] = field(repr=False)
    # What an element's mapping gives with no need of the gradient.
    _own: dict[str, Array] = field(repr=False)
    _shape: tuple[int, ...] = field(repr=False, metadata={"static": True})  # Of one side's value.

    @property
    def div(self) -> Inexact[Array, "..."]:
        """That of a vector, or of each row of a matrix."""
        if "div" in self._own:
            return self._own["div"]
        if self._shape[-1:] != self.grad.shape[-1:]:
            raise self._not_a_vector("div")
        return sum((self.grad[..., k, k] for k in range(1, self._shape[-1])), self.grad[..., 0, 0])

    @property
    def curl(self) -> Inexact[Array, "..."]:
        """In the plane that of a vector is a number, and that of a number is (∂u/∂y, −∂u/∂x)."""
        if "curl" in self._own:
            return self._own["curl"]
        G, dim = self.grad, self.grad.shape[-1]
        if dim == 2 and not self._shape:
            return jnp.stack([G[..., 1], -G[..., 0]], axis=-1)
        if self._shape[-1:] != (dim,) or dim == 1:
            raise self._not_a_vector("curl")
        about = [G[..., i, j] - G[..., j, i] for i, j in [(2, 1), (0, 2), (1, 0)][2 * (dim == 2) :]]
        return about[0] if dim == 2 else jnp.stack(about, axis=-1)

    def _not_a_vector(self, name: str) -> ValueError:
        dim = self.grad.shape[-1]
        return ValueError(
            f".{name} is for a vector with a component for each of the mesh's {dim} axes"
            f"{', in 2D or 3D' * (name == 'curl')}, but this field's value has shape "
            f"{self._shape}. Use .grad, or a space with shape=({dim},)."
        )


def jump(q: ArrayLike) -> Array:
    """In `dS`, a quantity on side 0 less that on side 1.

    Args:
        q: An array whose leading axis is the two sides, such as `u.value` or `u.grad @ n`.

    Returns:
        `q[0] - q[1]`.

    Raises:
        TypeError: If it is a field, and not one of its quantities.
        ValueError: If it has no such axis.

    Examples:
        >>> steps = fem.per_cell(fem.interval(3), [1, 4, 2])
        >>> print(fem.assemble(fem.dS(lambda u: abs(fem.jump(u.value))), steps))
        5.0
    """
    sides = _two_sided(q, "jump")
    return sides[0] - sides[1]


def mean(q: ArrayLike) -> Array:
    """In `dS`, the mean of a quantity on the two sides.

    Args:
        q: As for `jump`.

    Returns:
        `(q[0] + q[1]) / 2`.

    Raises:
        TypeError: If it is a field, and not one of its quantities.
        ValueError: If it has no such axis.

    Examples:
        >>> steps = fem.per_cell(fem.interval(2), [1, 4])
        >>> print(fem.assemble(fem.dS(lambda u: fem.mean(u.value)), steps))
        2.5
    """
    sides = _two_sided(q, "mean")
    return (sides[0] + sides[1]) / 2


def _two_sided(q: ArrayLike, call: str) -> Array:
    if isinstance(q, Field):
        raise TypeError(f"{call} takes a quantity of a field, as in {call}(u.value).")
    if (sides := jnp.asarray(q)).shape[:1] != (2,):
        raise ValueError(
            f"{call} takes an array whose leading axis is the two sides of a facet, as fields and "
            f"coefficients have in dS, but this one has shape {sides.shape}."
        )
    return over_sides(sides)
