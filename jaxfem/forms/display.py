"""Any field as a Function that a picture or a file can show."""

import jax.numpy as jnp
import numpy as np

from jaxfem.core import replace
from jaxfem.forms.assembler import assemble
from jaxfem.forms.derived_fields import Derived, as_derived, tested
from jaxfem.forms.form import dx
from jaxfem.mesh import topology_of
from jaxfem.reference import DiscontinuousElement, LagrangeElement
from jaxfem.spaces import Function, FunctionSpace, Gradient, interpolate, numbering_of, value_shape

Shown = Function | Gradient | Derived


def as_shown(field: Shown, call: str) -> Function:
    """A derived field's values at the nodes of each cell, or for stored values each cell's mean."""
    if isinstance(field, Function) and not numbering_of(field.space).is_at_rule:
        return field
    field = as_derived(field, call)
    mesh, numberings = field.mesh, [numbering_of(u.function.space) for u in field.sources()]
    if any(numbering.is_at_rule for numbering in numberings):
        return _cell_means(field)
    exact = max(map(field.degree, range(len(topology_of(mesh).blocks))))
    degree = int(min(exact, max([1, *(numbering.degree for numbering in numberings)])))
    family = LagrangeElement if degree and field.is_continuous else DiscontinuousElement
    return interpolate(field, FunctionSpace(mesh, degree, field.shape, family))


def as_series(value: object, call: str) -> list[Function]:
    """The frames of a list of fields, or of a Function whose values have a leading axis.

    Anything else has none.
    """
    frames = list(value) if isinstance(value, list | tuple) else []
    if isinstance(value, Function) and value.values.shape[1:] == value_shape(value.space):
        frames = [replace(value, values=values) for values in np.asarray(value.values)]
    return [as_shown(u, call) for u in frames] if all(isinstance(u, Shown) for u in frames) else []


def _cell_means(field: Derived) -> Function:
    V = FunctionSpace(field.mesh, 0, field.shape, DiscontinuousElement)
    sums = assemble(tested(field), V)
    return Function(V, sums / assemble(dx(lambda v: jnp.sum(v.value)), V))
