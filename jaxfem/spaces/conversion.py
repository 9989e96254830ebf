"""From whatever a user gives as a coefficient to the kind that it is."""

from collections.abc import Mapping

import equinox as eqx

from jaxfem.core import (
    as_number,
    check_takes_one_point,
    parameters_of,
)
from jaxfem.mesh import as_place
from jaxfem.spaces.coefficients import Coefficient, CoefficientLike, Constant, Formula, Nodal
from jaxfem.spaces.function import Function, Gradient
from jaxfem.spaces.piecewise import Piecewise

_LONGEST_AXIS = 9


def as_coefficient(value: CoefficientLike, name: str, shape: tuple[int, ...] = ()) -> Coefficient:
    """Whatever a user may give as a coefficient. A constant of the expected `shape` may be long."""
    if isinstance(value, Coefficient):
        return value
    if isinstance(value, Function | Gradient):
        u = value.function if isinstance(value, Gradient) else value
        return Nodal(name, u, "value" if u is value else "grad", foreign=False)
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} is an empty dict. Give a value for each place of cells.")
        pieces = tuple(as_coefficient(piece, name, shape) for piece in value.values())
        return Piecewise(name, tuple(map(as_place, value)), pieces)
    if callable(value):
        check_takes_one_point(value, name, also="t")
        names, (arrays, rest) = list(parameters_of(value)), eqx.partition(value, eqx.is_array)
        takes_x = names[:1] != ["t"] or "x" in names
        return Formula(name, arrays, rest, takes_x=takes_x, takes_t="t" in names)
    array = as_number(value, name)
    if max(array.shape, default=0) > _LONGEST_AXIS and array.shape != shape:
        raise ValueError(
            f"{name} is a bare array of shape {array.shape}, too long for a constant. Say where "
            "its values belong: fem.per_cell(mesh, values) or fem.Function(V, values)."
        )
    return Constant(name, array)
