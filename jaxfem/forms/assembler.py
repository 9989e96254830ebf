"""`assemble`: a form's number, vector or matrix."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import as_tuple, compiled, nested_like, total
from jaxfem.forms import assembly
from jaxfem.forms.binding import Bound, bind
from jaxfem.forms.form import Form, check_fields
from jaxfem.forms.integral import Integral
from jaxfem.forms.sparsity import Sparsity, cell_dofs
from jaxfem.linalg import SparseMatrix
from jaxfem.mesh import Mesh, by_type, moved_points, topology_of
from jaxfem.spaces import Function, FunctionSpace, Nodal, nodal_values, value_shape


def assemble(form: Form, *fields: Any, mesh: Mesh | None = None, local: bool = False) -> Any:
    """Fill each field of a form with a Function, or leave it open with a space.

    No open field gives a number, one gives an array shaped like its values, and two give a
    sparse matrix whose rows belong to the last. A mixed field takes a tuple. With `local=True`,
    the result is each cell's share, in the order of `mesh.cells`.
    """
    check_fields(form, len(fields), "the form")
    spaces, given = zip(*map(_argument, fields)) if fields else ((), ())
    opened = tuple(k - len(fields) for k, values in enumerate(given) if values is None)
    if len(opened) > 2:
        raise ValueError(f"at most two fields can be left open, not {len(opened)}.")
    if mesh is None:
        mesh = _mesh_of(form, [as_tuple(spaces[k])[0] for k in opened], spaces)
    terms = bind(form, spaces, mesh)
    for term in terms:
        for k in opened:
            term.require_linear(k, "Only a linear field can be left open: give it a Function.")
    open_spaces = [as_tuple(spaces[k]) for k in opened]
    shapes = tuple([value_shape(V) for V in field] for field in open_spaces)
    integrals = [term.integral for term in terms]
    if local:
        return _by_cell(mesh, terms, given, opened, shapes, open_spaces)
    if not opened:
        return _number(integrals, given)
    if len(opened) == 1:
        return nested_like(spaces[opened[0]], _vector(integrals, given, opened[0], shapes[0]))
    sparsity = Sparsity.of(open_spaces[1], open_spaces[0])
    targets = [(sparsity.slots(term.patch), sparsity.pattern.size) for term in terms]
    entries = _matrix(integrals, given, opened, shapes, targets)
    ends = [s[0] if len(s) == 1 else (n,) for s, n in zip(shapes[::-1], sparsity.pattern.shape)]
    return SparseMatrix(entries, sparsity.pattern, (ends[0], ends[1]))


def _argument(field: Any) -> tuple[Any, Any]:
    """A field's spaces, and its values if it has any."""
    parts = as_tuple(field)
    if parts and all(isinstance(part, FunctionSpace) for part in parts):
        return nested_like(field, parts), None
    if parts and all(isinstance(part, Function) for part in parts):
        return nested_like(field, [u.space for u in parts]), tuple(map(nodal_values, parts))
    raise TypeError(
        "each field takes a Function, a FunctionSpace, or a tuple of one of the two, but got "
        f"{field!r:.80}. Give a mesh as mesh=."
    )


def _mesh_of(form: Form, opened: Sequence[FunctionSpace], spaces: Sequence[Any]) -> Mesh:
    """The last open space's mesh. Failing that, a Function's, and a moved one for preference."""
    if opened:
        return opened[-1].mesh
    parts = [p for term in form._terms for c in term.coefficients.values() for p in c.parts()]
    meshes = [V.mesh for field in reversed(spaces) for V in as_tuple(field)]
    meshes = meshes or [part.function.space.mesh for part in parts if isinstance(part, Nodal)]
    if not meshes:
        raise TypeError("this form names no space or Function, so assemble needs mesh=.")
    return min(meshes, key=lambda mesh: moved_points(mesh) is None)


def _own(integral: Integral, given: Any) -> Any:
    return given[len(given) - len(integral.bases) :]


@compiled
def _number(integrals: list[Integral], given: Any) -> Array:
    return total(assembly.total_integral(i, _own(i, given)) for i in integrals)


@compiled
def _vector(integrals: list[Integral], given: Any, field: int, shapes: Any) -> Any:
    return total(assembly.vector(i, _own(i, given), field, shapes) for i in integrals)


@compiled
def _matrix(integrals: list[Integral], given: Any, fields: Any, shapes: Any, targets: Any) -> Array:
    return total(
        assembly.matrix(i, _own(i, given), fields, shapes, [target], lambda K: [K])[0]
        for i, target in zip(integrals, targets)
    )


def _by_cell(
    mesh: Mesh, terms: list[Bound], given: Any, opened: Any, shapes: Any, spaces: Any
) -> Any:
    dofs = [cell_dofs(field) for field in reversed(spaces)]
    results = []
    for k, block in enumerate(topology_of(mesh).blocks):
        shape = (len(block.nodes), *(tables[k].shape[1] for tables in dofs))
        here = [(term.integral, term.patch.cells) for term in terms if term.patch.block == k]
        results.append(_local(here, given, opened, shapes, shape))
    return by_type(mesh, results)


@compiled
def _local(
    parts: list[tuple[Integral, np.ndarray]], given: Any, fields: Any, shapes: Any, shape: Any
) -> Array:
    result = jnp.zeros(shape)
    for integral, cells in parts:
        values, items = _own(integral, given), integral.cells()
        if len(fields) == 2:
            share = assembly.element_matrices(integral, values, fields, shapes, items)
        elif fields:
            vectors = assembly.element_vectors(integral, values, fields[0], shapes[0], items)
            share = jnp.concatenate([v.reshape(len(v), -1) for v in vectors], axis=1)
        else:
            share = assembly.item_integrals(integral, values)
        result = result.at[cells].add(share)
    return result
