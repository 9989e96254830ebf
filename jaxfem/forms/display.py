"""Any field as a Function that a picture or a file can show."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfem.forms.assembler import assemble
from jaxfem.forms.derived_fields import Derived, as_derived, tested
from jaxfem.forms.form import dx
from jaxfem.mesh import topology_of, unsharded
from jaxfem.reference import DiscontinuousElement, LagrangeElement
from jaxfem.spaces import Function, FunctionSpace, Gradient, interpolate, numbering_of, value_shape

Shown = Function | Gradient | Derived


def as_shown(field: Shown, call: str) -> Function:
    """A derived field's values at the nodes of each cell, or for stored values each cell's mean."""
    if isinstance(field, Function):
        own = numbering_of(field.space)
        if not (own.is_at_rule or own.has_moments):
            return field
    field = as_derived(field, call)
    mesh, numberings = field.mesh, [numbering_of(u.function.space) for u in field.sources()]
    if any(numbering.is_at_rule for numbering in numberings):
        return _cell_means(field)
    exact = max(map(field.degree, range(len(topology_of(mesh).blocks))))
    degree = int(min(exact, max([1, *(numbering.degree for numbering in numberings)])))
    family = LagrangeElement if degree and field.is_continuous else DiscontinuousElement
    return interpolate(field, FunctionSpace(mesh, degree, field.shape, family))


def frames_of(value: object) -> list[Shown]:
    """Those of a list of fields, or of a field that reads a stack. Anything else has none."""
    frames = list(value) if isinstance(value, list | tuple) else []
    if isinstance(value, Shown):
        frames = _unstacked(value)
    return frames if all(isinstance(u, Shown) for u in frames) else []


def as_series(value: object, call: str) -> list[Function]:
    return [as_shown(u, call) for u in frames_of(value)]


def _is_stack(part: object) -> bool:
    """Whether it is a field whose arrays have all gained an axis, as from `scan` or `vmap`."""
    if isinstance(part, Function):
        return part.values.shape[1:] == value_shape(part.space)
    return isinstance(part, Derived) and part.scale.ndim == 1


def _unstacked(field: Shown) -> list[Shown]:
    parts, structure = jax.tree.flatten(field, is_leaf=_is_stack)
    stacks = {k: jax.tree.map(np.asarray, part) for k, part in enumerate(parts) if _is_stack(part)}
    counts = {len(x) for x in jax.tree.leaves(stacks)}
    if len(counts) > 1:
        raise ValueError(f"this field reads series of different lengths: {sorted(counts)}.")

    def frame(step: int) -> Shown:
        now = jax.tree.map(lambda x: x[step], stacks)
        return jax.tree.unflatten(structure, [now.get(k, part) for k, part in enumerate(parts)])

    return list(map(frame, range(max(counts, default=0))))


def _cell_means(field: Derived) -> Function:
    # One process may draw or write on its own.
    V = FunctionSpace(unsharded(field.mesh), 0, field.shape, DiscontinuousElement)
    sums = assemble(tested(field), V)
    return Function(V, sums / assemble(dx(lambda v: jnp.sum(v.value)), V))
