"""`assemble`: a form's number, vector or matrix."""

import itertools
from collections.abc import Sequence
from typing import cast, overload

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import as_tuple, compiled, may_pad, nested_like, padded_values, sparing, total
from jaxfem.forms.bilinear import links_of
from jaxfem.forms.binding import bind, functions_in
from jaxfem.forms.form import Form, check_fields
from jaxfem.forms.integral import Integral, in_parts
from jaxfem.forms.item import Given, Shapes, flattened
from jaxfem.forms.shares import shares_of_cells
from jaxfem.forms.sparsity import Slots, entry_slots, space_key, whole_pattern
from jaxfem.linalg import Origin, SparseMatrix
from jaxfem.mesh import Mesh, by_type, partition_of, preferring_moved
from jaxfem.spaces import (
    Function,
    FunctionSpace,
    Order,
    Spaces,
    Values,
    as_real,
    nodal_values,
    numbering_of,
    value_shape,
)

# What fills a field of a form, or leaves it open.
Filling = Function | FunctionSpace | Sequence[Function] | Sequence[FunctionSpace]
Assembled = Array | tuple[Array, ...] | SparseMatrix | dict[str, Array]


@overload
def assemble(
    form: Form, *fields: Function | Sequence[Function], mesh: Mesh | None = None
) -> Array: ...
@overload
def assemble(form: Form, V: FunctionSpace, /, *, mesh: Mesh | None = None) -> Array: ...
@overload
def assemble(
    form: Form, u: Function, V: FunctionSpace, /, *, mesh: Mesh | None = None
) -> Array: ...
@overload
def assemble(form: Form, U: Spaces, V: Spaces, /, *, mesh: Mesh | None = None) -> SparseMatrix: ...
@overload
def assemble(
    form: Form, *fields: Filling, mesh: Mesh | None = None, local: bool = False
) -> Assembled: ...
def assemble(
    form: Form, *fields: Filling, mesh: Mesh | None = None, local: bool = False
) -> Assembled:
    """A form's number, vector or matrix.

    Args:
        form: The form.
        *fields: For each of its fields, a Function that fills it or a space that leaves it open. A
            mixed field takes a tuple.
        mesh: Needed only if no space or Function names it.
        local: Whether to give each cell's share, in the order of `mesh.cells` and flat in each open
            field. `dS` gives each cell half of a number, or its own part of a vector.

    Returns:
        With no open field a number, with one an array shaped like that field's values, and with two
        a `SparseMatrix` whose rows belong to the last. It is complex if the integrand is.

    Raises:
        TypeError: If the fields are not as many as the form's.
        ValueError: If the form is not linear in an open field, or an integrand is not scalar.
        MeshError: If a place selects nothing, or a Function lives on another mesh.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(fem.assemble(fem.dx(lambda v: v.value), V))
        [0.125 0.25  0.25  0.25  0.125]
    """
    check_fields(form, len(fields), "the form")
    spaces, given = zip(*map(_spaces_and_values, fields)) if fields else ((), ())
    opened = tuple(k - len(fields) for k, values in enumerate(given) if values is None)
    if len(opened) > 2:
        raise ValueError(f"at most two fields can be left open, not {len(opened)}.")
    open_spaces = [as_tuple(spaces[k]) for k in opened]
    if mesh is None:
        mesh = open_spaces[-1][0].mesh if opened else _mesh_of(form, spaces)
    # A matrix, and each cell's share, are whole arrays in the user's order.
    partition = None if local or len(opened) == 2 else partition_of(mesh)
    integrals = bind(form, spaces, mesh, partition=partition)
    for integral, k in itertools.product(integrals, opened):
        integral.kernel.require_linear(
            k, "Only a linear field can be left open: give it a Function."
        )
    orders = [Order.of(partition, list(map(numbering_of, as_tuple(field)))) for field in spaces]
    given = tuple(values and order.inward(values) for order, values in zip(orders, given))
    shapes = [orders[k].shapes(list(map(value_shape, as_tuple(spaces[k])))) for k in opened]
    if not (opened or local):
        if all(integral.is_small for integral in integrals) and may_pad((integrals, given)):
            integrals, given = (
                [i.at_standard_size() for i in integrals],
                jax.tree.map(padded_values, given),
            )
        return sparing(integrate_all)(integrals, given)
    if local:
        return by_type(mesh, shares_of_cells(integrals, given, opened, open_spaces, mesh))
    if len(opened) == 1:
        (k,) = opened
        vectors = in_parts(integrals, lambda own: sparing(_vector)(own, given, k, shapes[0]))
        return nested_like(spaces[k], cast(tuple[Array, ...], orders[k].outward(vectors)))
    keys = tuple(map(space_key, reversed(open_spaces)))
    links = links_of(integrals, opened, square=keys[0] == keys[1])
    rows, columns, pattern = whole_pattern(open_spaces[1], open_spaces[0], links)

    def entries(own: list[Integral]) -> Array:
        targets = [entry_slots(rows, columns, pattern, i.region) for i in own]
        return _matrix(own, given, opened, shapes, targets) if own else jnp.zeros(pattern.size)

    test, trial = (s[0] if len(s) == 1 else (n,) for s, n in zip(shapes[::-1], pattern.shape))
    return SparseMatrix(in_parts(integrals, entries), pattern, (test, trial), Origin(keys, links))


def _spaces_and_values(field: Filling) -> tuple[Spaces, Values | None]:
    parts = as_tuple(field)
    if parts and len(spaces := [V for V in parts if isinstance(V, FunctionSpace)]) == len(parts):
        return nested_like(field, spaces), None
    if parts and len(functions := [u for u in parts if isinstance(u, Function)]) == len(parts):
        functions = list(map(as_real, functions))
        return nested_like(field, [u.space for u in functions]), tuple(map(nodal_values, functions))
    raise TypeError(
        "each field takes a Function, a FunctionSpace, or a tuple of one of the two, but got "
        f"{field!r:.80}. Give a mesh as mesh=."
    )


def _mesh_of(form: Form, spaces: Sequence[Spaces]) -> Mesh:
    """A field's mesh or, failing that, a coefficient's. A moved one is preferred."""
    meshes = [V.mesh for field in reversed(spaces) for V in as_tuple(field)]
    meshes = meshes or [part.function.space.mesh for part in functions_in(form)]
    if not meshes:
        raise TypeError("this form names no space or Function, so assemble needs mesh=.")
    return preferring_moved(meshes)


@compiled
def integrate_all(integrals: list[Integral], given: Given) -> Float[Array, ""]:
    """The sum of integrals whose fields are all given."""
    return sum((integral.numbers(given).sum() for integral in integrals), jnp.zeros(()))


@compiled
def _vector(
    integrals: list[Integral], given: Given, field: int, shapes: Shapes
) -> tuple[Array, ...]:
    vectors = [integral.sum_vectors(given, field, shapes) for integral in integrals]
    return total(vectors) if vectors else tuple(map(jnp.zeros, shapes))


@compiled
def _matrix(
    integrals: list[Integral],
    given: Given,
    fields: Sequence[int],
    shapes: Sequence[Shapes],
    targets: list[Slots],
) -> Float[Array, " entry"]:
    return total(
        i.sum_matrices(given, fields, shapes, [at], lambda K: [flattened(K)])[0]
        for i, at in zip(integrals, targets)
    )
