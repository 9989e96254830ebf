"""Forms: sums of integrals, each written for one point."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxfem.core import as_float, replace, whole_number
from jaxfem.mesh import BOUNDARY, Place, as_place
from jaxfem.spaces import Coefficient, as_coefficient, scalar

RESERVED = ("x", "n", "t")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Field:
    """What an integrand sees of a function at one point."""

    value: Float[Array, "*shape"]
    grad: Float[Array, "*shape dim"]


class Term(eqx.Module):
    scale: Float[Array, ""]
    coefficients: dict[str, Coefficient]
    integrand: Callable[..., Any] = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)
    reserved: tuple[str, ...] = eqx.field(static=True)
    on_facets: bool = eqx.field(static=True)
    place: Place | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)


class Form(eqx.Module):
    """A sum of `dx` and `ds` terms. A term with fewer fields than the others takes the last."""

    _terms: tuple[Term, ...]

    __array_ufunc__ = None

    def __add__(self, other: "Form") -> "Form":
        if isinstance(other, int) and other == 0:  # So that `sum` works.
            return self
        return Form(self._terms + other._terms) if isinstance(other, Form) else NotImplemented

    __radd__ = __add__

    def __sub__(self, other: "Form") -> "Form":
        return self + -other if isinstance(other, Form | int) else NotImplemented

    def __neg__(self) -> "Form":
        return self * -1

    def __mul__(self, factor: Any) -> "Form":
        factor = scalar(factor, "a form")
        return Form(tuple(replace(term, scale=term.scale * factor) for term in self._terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Form":
        return self * (1 / scalar(divisor, "a form"))


def dx(
    integrand: Callable[..., Any],
    /,
    on: Place | None = None,
    degree: int | None = None,
    **coefficients: Any,
) -> Form:
    """The integral over the cells of a place, or over all of them.

    The integrand is written for one point. It takes its fields, its coefficients by name, and
    the position `x` and the time `t` if it names them. `degree` fixes the quadrature.
    """
    return _form(integrand, False, on, degree, coefficients)


def ds(
    integrand: Callable[..., Any],
    /,
    on: Place | None = None,
    degree: int | None = None,
    **coefficients: Any,
) -> Form:
    """Like `dx`, over the facets of a place or the whole boundary. `n` is the outward normal."""
    return _form(integrand, True, BOUNDARY if on is None else on, degree, coefficients)


def _form(
    integrand: Any, on_facets: bool, on: Any, degree: int | None, coefficients: dict[str, Any]
) -> Form:
    if not callable(integrand):
        raise TypeError(
            "an integrand is a function, as in fem.dx(lambda u, v: u.grad @ v.grad), but this is "
            f"{integrand!r:.80}."
        )
    parameters = inspect.signature(integrand).parameters.values()
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for name in coefficients:
        if name in RESERVED:
            raise TypeError(f"{name} is reserved, as are x, n and t. Rename the coefficient.")
        if name not in names and all(p.kind != p.VAR_KEYWORD for p in parameters):
            raise TypeError(
                f"the integrand has no parameter for the coefficient {name}. It takes: "
                f"{', '.join(names) or 'nothing'}."
            )
    required = [p.name for p in parameters if p.name in names and p.default is p.empty]
    if "n" in required and not on_facets:
        raise TypeError("n is the outward normal, which only ds has. Use ds, or another name.")
    term = Term(
        scale=as_float(1, "scale"),
        coefficients={name: as_coefficient(value, name) for name, value in coefficients.items()},
        integrand=integrand,
        fields=tuple(n for n in required if n not in RESERVED and n not in coefficients),
        reserved=tuple(n for n in RESERVED if n in (required if n == "n" else names)),
        on_facets=on_facets,
        place=None if on is None else as_place(on),
        degree=None if degree is None else whole_number(degree, "the quadrature degree", 0),
    )
    return Form((term,))


def check_fields(form: Any, count: int, name: str) -> None:
    """Refuse anything but a form whose longest term has `count` fields."""
    if not isinstance(form, Form):
        raise TypeError(f"{name} must be made with fem.dx or fem.ds, but is {form!r:.80}.")
    fields = max((term.fields for term in form._terms), key=len)
    if len(fields) != count:
        raise TypeError(
            f"{name} has {len(fields)} field(s) ({', '.join(fields) or 'none'}), but this takes "
            f"{count}. Every parameter of an integrand is a field unless it is x, n or t, has a "
            "default, or is given as a coefficient."
        )
