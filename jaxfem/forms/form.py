"""Forms: sums of integrals, each written for one point."""

import inspect
from collections.abc import Callable
from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from jaxfem.core import (
    AnyArray,
    MeshError,
    as_float,
    as_number,
    concrete,
    is_complex,
    is_required,
    is_traced,
    narrowed,
    replace,
    unmasked,
    whole_number,
)
from jaxfem.forms.measures import Cells, InteriorFacets, Measure, Sides, SinglePoints
from jaxfem.mesh import Place, as_place
from jaxfem.spaces import Coefficient, CoefficientLike, as_coefficient, as_factor

RESERVED = ("x", "n", "t")


Integrand = Callable[..., ArrayLike]


class Term(eqx.Module):
    scale: Inexact[AnyArray, ""]
    coefficients: dict[str, Coefficient]
    measure: Measure
    integrand: Integrand = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)
    reserved: tuple[str, ...] = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)

    def __repr__(self) -> str:
        name, scale = self.measure.name, concrete(self.scale)
        place = [] if self.measure.place is None else [f"on={self.measure.place!r}"]
        parts = ", ".join([*self.fields, *place, *(f"{k}=…" for k in self.coefficients)])
        if scale is None or scale.ndim or scale.dtype.kind != "f":
            return f"+ … {name}({parts})"
        size = "" if abs(scale) == 1 else f"{abs(scale):.4g} "
        return f"{'-' if scale < 0 else '+'} {size}{name}({parts})"


class Form(eqx.Module):
    """A sum of `dx`, `ds`, `dS` and `dp` terms. Forms add, subtract and scale by numbers.

    A term with fewer fields than the others takes the last ones.
    """

    _terms: tuple[Term, ...]

    __array_ufunc__ = None

    def __repr__(self) -> str:
        return f"<Form {' '.join(map(repr, self._terms)).removeprefix('+ ')}>"

    def __add__(self, other: "Form | int") -> "Form":
        if isinstance(other, int) and other == 0:  # So that `sum` works.
            return self
        return Form(self._terms + other._terms) if isinstance(other, Form) else NotImplemented

    __radd__ = __add__

    def __sub__(self, other: "Form | int") -> "Form":
        return self + -other if isinstance(other, Form | int) else NotImplemented

    def __neg__(self) -> "Form":
        return self * -1

    def __mul__(self, factor: ArrayLike) -> "Form":
        factor = as_factor(factor, "a form")
        return Form(
            tuple(replace(term, scale=narrowed(term.scale) * factor) for term in self._terms)
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Form":
        return self * (1 / as_factor(divisor, "a form"))


def dx(
    integrand: Integrand,
    /,
    on: Place | None = None,
    degree: int | None = None,
    **coefficients: CoefficientLike,
) -> Form:
    """An integral over cells.

    Args:
        integrand: A function that gives a scalar at one point. A parameter is a field
            unless it is a coefficient, has a default, or is the position `x` or the time `t`. A
            field has `.value`, `.grad`, `.hess`, `.div` and `.curl`. The last is the test function.
        on: A place of cells. By default all.
        degree: That of the quadrature. By default it is read from the integrand.
        **coefficients: Each a constant, a callable of one point, a Function or its gradient, a
            derived field, or a dict of these by place. The integrand gets its value as an array.

    Returns:
        A form, for `assemble` or a solve.

    Raises:
        TypeError: If a coefficient is not a parameter of the integrand, or has a reserved name.

    Examples:
        >>> fem.dx(lambda u, v, k: k * u.grad @ v.grad, k=2.0)
        <Form dx(u, v, k=…)>
    """
    return Form((term_of(integrand, Cells(_optional(on)), degree, coefficients),))


def ds(
    integrand: Integrand,
    /,
    on: Place | None = None,
    degree: int | None = None,
    **coefficients: CoefficientLike,
) -> Form:
    """An integral over facets.

    Args:
        integrand: As for `dx`. It may also take `n`, the outward normal.
        on: A place of facets. By default the whole boundary, less the spaces' periodic sides.
        degree: That of the quadrature. By default it is read from the integrand.
        **coefficients: As for `dx`.

    Returns:
        A form, for `assemble` or a solve.

    Raises:
        TypeError: If a coefficient is not a parameter of the integrand, or has a reserved name.

    Examples:
        >>> print(fem.assemble(fem.ds(lambda x, n: x @ n), mesh=fem.interval(4)))
        1.0
    """
    return Form((term_of(integrand, Sides(_optional(on)), degree, coefficients),))


def dS(
    integrand: Integrand,
    /,
    on: Place | None = None,
    degree: int | None = None,
    **coefficients: CoefficientLike,
) -> Form:
    """An integral over the facets between cells, and between the periodic sides of its spaces.

    Side 0 is the cell with the lower number, or that on the first of two periodic places. On the
    border of a group of cells, it is the cell inside. Other named facets get one orientation: `n`
    points out of a closed surface, and else up the axis that the surface is most across.

    Args:
        integrand: As for `dx`, but fields and coefficients have a leading axis for the two sides.
            It may also take `n`, the normal from side 0 to side 1. `x` is that of side 0.
        on: A place of facets, or a group of cells for its border. By default all interior facets.
        degree: That of the quadrature. By default it is read from the integrand.
        **coefficients: As for `dx`.

    Returns:
        A form, for `assemble` or a solve.

    Raises:
        TypeError: If a coefficient is not a parameter of the integrand, or has a reserved name.

    Examples:
        >>> steps = fem.per_cell(fem.interval(3), [1, 4, 2])
        >>> print(fem.assemble(fem.dS(lambda u: fem.jump(u.value) ** 2), steps))
        13.0
    """
    return Form((term_of(integrand, InteriorFacets(_optional(on)), degree, coefficients),))


def dp(
    integrand: Integrand,
    /,
    on: Place | None = None,
    *,
    at: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    **coefficients: CoefficientLike,
) -> Form:
    """A sum over points: loads, sources, springs and masses.

    Where cells meet, what differs between them is taken from one, as in `u.grad(x)`.

    Args:
        integrand: As for `dx`.
        on: A point group, or a predicate of the vertices. These points move with the mesh, and
            refinement adds none to a group.
        at: In place of `on`, positions of shape `(dim,)` or `(k, dim)`. They may lie anywhere in
            the mesh, and may be traced.
        weights: A factor for each point, in the order of `at` or of the groups as they were
            given. The vertices that a predicate accepts have the mesh's order.
        **coefficients: As for `dx`.

    Returns:
        A form, for `assemble` or a solve. That raises `MeshError` if a point lies outside the
        mesh. Traced, such a point gives NaN.

    Raises:
        TypeError: Unless exactly one of `on` and `at` is given, and as for `dx`.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(2))
        >>> print(fem.assemble(fem.dp(lambda v: 8 * v.value, at=[0.125]), V))
        [6. 2. 0.]
    """
    if (on is None) == (at is None):
        raise TypeError(
            "dp takes its points either as on=, a point group or a predicate of the vertices, or "
            "as at=, their positions. Give exactly one of the two."
        )
    if at is not None:
        checked = as_float(at, "at")
        at = checked if is_traced(at) else np.array(unmasked(at), float)  # With all its digits.
    factors = as_number(1 if weights is None else weights, "weights")
    if is_complex(factors):  # A measure is real.
        parts = (
            dp(integrand, on, at=at, weights=w, **coefficients)
            for w in (factors.real, factors.imag)
        )
        return next(parts) + 1j * next(parts)
    try:
        place = _optional(on)
    except MeshError as error:
        raise MeshError(f"{error} Give positions as at=.") from None
    measure = SinglePoints(place, cast(AnyArray | None, at), factors)
    return Form((term_of(integrand, measure, None, coefficients),))


def _optional(place: Place | None) -> Place | None:
    return None if place is None else as_place(place)


def term_of(
    integrand: Integrand,
    measure: Measure,
    degree: int | None,
    coefficients: dict[str, CoefficientLike],
) -> Term:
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
    required = [p.name for p in parameters if is_required(p)]
    if "n" in required and not isinstance(measure, Sides | InteriorFacets):
        raise TypeError("n is the normal, which only ds and dS have. Use one, or another name.")
    return Term(
        scale=as_float(1, "scale"),
        coefficients={name: as_coefficient(value, name) for name, value in coefficients.items()},
        integrand=integrand,
        fields=tuple(n for n in required if n not in RESERVED and n not in coefficients),
        reserved=tuple(n for n in RESERVED if n in (required if n == "n" else names)),
        measure=measure,
        degree=None if degree is None else whole_number(degree, "the quadrature degree", 0),
    )


def check_fields(form: Form, count: int, name: str) -> None:
    """Refuse anything but a form whose longest term has `count` fields."""
    if not isinstance(form, Form):
        raise TypeError(f"{name} must be made with fem.dx, ds, dS or dp, but is {form!r:.80}.")
    fields = max((term.fields for term in form._terms), key=len)
    if len(fields) != count:
        raise TypeError(
            f"{name} has {len(fields)} field(s) ({', '.join(fields) or 'none'}), but this takes "
            f"{count}. Every parameter of an integrand is a field unless it is x, n or t, has a "
            "default, or is given as a coefficient."
        )
