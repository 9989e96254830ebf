"""From a form and its spaces to integrals: first the kernel, then its region, then the bases."""

import functools
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np

from jaxfem.core import (
    HostOnly,
    MeshError,
    as_float,
    as_tuple,
    digest,
    float_dtype,
    if_agreed,
    is_complex,
    namespace,
    nested_like,
    replace,
    stage,
)
from jaxfem.forms.form import Form, Term, check_fields
from jaxfem.forms.holomorphy import is_holomorphic
from jaxfem.forms.integral import Integral
from jaxfem.forms.kernel import Kernel
from jaxfem.forms.measures import InteriorFacets
from jaxfem.forms.quadrature import with_rules
from jaxfem.mesh import (
    SIDES,
    Mesh,
    Partition,
    Periodic,
    SplitPatch,
    check_mesh,
    coordinates,
    moved_points,
    topology_of,
    warn_of_hanging_nodes,
)
from jaxfem.spaces import (
    Basis,
    CellMap,
    Constant,
    Formula,
    Nodal,
    Numbering,
    Region,
    Shares,
    Spaces,
    Time,
    map_order,
    matching_points,
    numbering_of,
    on_each_side,
    own_shape,
    paired,
)

Kind = Literal["load", "residual", "bilinear"]


def bind(
    form: Form,
    fields: Sequence[Spaces],
    mesh: Mesh,
    timed: bool = False,
    partition: Partition | None = None,
    weak: bool = False,
) -> list[Integral]:
    """An integral for each term, cell type and rule. Coefficients are evaluated here, uncompiled.

    With a partition they are split, and take and give the values of fields in its `Order`. The last
    field of a `weak` form is a test function.
    """
    for k, spaces in enumerate(fields):
        for V in as_tuple(spaces):
            check_mesh(V.mesh, mesh, f"the Function or space for field {k + 1}")
    for part in functions_in(form):
        if not part.foreign:
            check_mesh(part.function.space.mesh, mesh, part.name)
    warn_of_hanging_nodes(topology_of(mesh))
    periodic, every = _periodic_sides(form, fields), [V for own in fields for V in as_tuple(own)]
    may_turn = not any(own_shape(V) for V in every if numbering_of(V).periodic)
    may_turn &= not any(isinstance(term.measure, InteriorFacets) for term in form._terms)
    points = matching_points(topology_of(mesh), coordinates(mesh), periodic, may_turn)
    return [
        integral
        for term in form._terms
        for region in term.measure.regions(mesh, points, periodic)
        for integral in _integrals(
            term, fields[len(fields) - len(term.fields) :], region, timed, partition, weak
        )
    ]


def bind_weak(
    form: Form,
    name: str,
    spaces: Spaces,
    kind: Kind,
    timed: bool = False,
    partition: Partition | None = None,
) -> list[Integral]:
    """`bind` for a form whose last field is a test function. `name` is the user's argument."""
    count = 1 if kind == "load" else 2
    check_fields(form, count, name)
    integrals = bind(form, [spaces] * count, as_tuple(spaces)[0].mesh, timed, partition, True)
    for kernel in (integral.kernel for integral in integrals):
        kernel.require_linear(-1, "Every part must have the test function as a factor.")
        if kind == "bilinear":
            kernel.require_linear(-2, "Move known parts to the other side, or use solve_nonlinear.")
    return integrals


def conjugates(form: Form, spaces: Spaces) -> bool:
    """Whether a real form of two fields treats the two parts of a complex first one differently."""
    mesh, pairs = as_tuple(spaces)[0].mesh, nested_like(spaces, list(map(paired, as_tuple(spaces))))

    def of_term(term: Term) -> bool:
        rough = term.measure.regions(mesh, coordinates(mesh), _periodic_sides(form, [spaces]))[0]
        try:
            kernel = Kernel.of(term, [pairs, spaces], _specs(term, rough, None), False, mesh.dim)
        except TypeError:  # It takes no complex numbers, and so conjugates none.
            return False
        first = {k for k, input in enumerate(kernel.inputs) if input.field == -2}
        return not is_holomorphic(kernel.staged, first)

    return any(map(of_term, form._terms))


def _specs(term: Term, rough: Region, t: Time) -> dict[str, jax.ShapeDtypeStruct]:
    probe = rough.subset(slice(1)).halves[0]
    return {name: c.spec_on(probe, t) for name, c in term.coefficients.items()}


def functions_in(form: Form) -> list[Nodal]:
    return [u for term in form._terms for c in term.coefficients.values() for u in c.sources()]


def _periodic_sides(form: Form, fields: Sequence[Spaces]) -> Periodic:
    """Those of any of the fields or, if there are none, of the coefficients."""
    spaces = [V for field in fields for V in as_tuple(field)]
    spaces = spaces or [u.function.space for u in functions_in(form) if not u.foreign]
    return tuple({digest(pair): pair for V in spaces for pair in numbering_of(V).periodic}.values())


def _integrals(
    term: Term,
    fields: Sequence[Spaces],
    rough: Region,
    timed: bool,
    partition: Partition | None,
    weak: bool,
) -> list[Integral]:
    """The kernel decides the quadrature, and needs only the coefficients' shapes for that."""
    specs = _specs(term, rough, t := as_float(0, "t") if timed else None)
    kernel = Kernel.of(term, fields, specs, timed, rough.mesh.dim, "weak" if weak else "density")
    numberings = [list(map(numbering_of, as_tuple(spaces))) for spaces in fields]
    if _has_interior_facets(rough):
        _check_one_sided(term, kernel, numberings)
    parts = with_rules(term, kernel, numberings, rough)
    return [
        _integral(
            _with_only(term, part) if parts[1:] else term, part, numberings, region, t, partition
        )
        for part, region in parts
    ]


def _with_only(term: Term, kernel: Kernel) -> Term:
    """With zeros for the coefficients that a part does not read, and perhaps could not sample."""
    unread = {
        input.name: Constant(
            input.name, np.zeros(input.shape[isinstance(term.measure, InteriorFacets) :])
        )
        for input in kernel.inputs
        if input.kind == "coefficient" and input not in kernel.read
    }
    return replace(term, coefficients=term.coefficients | unread)


def _integral(
    term: Term,
    kernel: Kernel,
    numberings: list[list[Numbering]],
    whole: Region,
    t: Time,
    partition: Partition | None,
) -> Integral:
    region = whole.split(partition)
    read = [(i, numberings[i.field][i.space].elements[0]) for i in kernel.read if i.field]

    def basis(field: int, space: int) -> Basis:
        orders = [i.order for i, _ in read if (i.field, i.space) == (field, space)]
        return _basis(numberings[field][space], region, partition, max([1, *orders]))

    samplers = {k: functools.partial(on_each_side, c, region) for k, c in term.coefficients.items()}
    varying = [name for name, c in term.coefficients.items() if t is not None and c.uses_time]
    weights = region.weights.astype(float_dtype())
    if partition is not None and partition.team.spans_processes:
        numbers = _numbers_of(term, whole.mesh), kernel.staged.numbers, moved_points(whole.mesh)
        weights = if_agreed(partition.team, weights, numbers, "the coefficients of a form")
    return Integral(
        kernel=kernel,
        weights=weights if is_complex(term.scale) else term.scale * weights,  # Else the kernel's.
        cell_map=CellMap.of(region, max([1, *(map_order(own, i.kind) for i, own in read)])),
        bases=[
            [basis(field, space) for space in range(len(own))]
            for field, own in enumerate(numberings, -len(numberings))
        ],
        coefficients={name: sample() for name, sample in samplers.items() if name not in varying},
        timed={name: stage(samplers[name], t) for name in varying},
        host=HostOnly(region),
        term=HostOnly(term),
        unpadded=region.patch.counts if isinstance(region.patch, SplitPatch) else None,
    )


def _numbers_of(term: Term, mesh: Mesh) -> list[object]:
    """Its leaves, and what its callables close over."""
    parts = jax.tree.leaves(term, lambda part: isinstance(part, Formula))
    return [own.staged(mesh.dim).numbers if isinstance(own, Formula) else own for own in parts]


def _basis(numbering: Numbering, region: Region, partition: Partition | None, order: int) -> Basis:
    """Single points read and write split values by position, which XLA splits by itself."""
    basis = Basis.of(numbering, region, order)
    if partition is None or region.spots is None:
        return basis
    positions = Shares.of(partition, numbering).positions
    return basis._replace(columns=namespace(basis.columns).take(positions, basis.columns))


def _has_interior_facets(region: Region) -> bool:
    if region.patch.sides is None or region.beyond is not None:
        return False
    sides = region.cells.astype(np.int64) * SIDES + region.patch.sides
    return not np.isin(sides, region.topology.boundary.sides).all()


def _check_one_sided(term: Term, kernel: Kernel, numberings: list[list[Numbering]]) -> None:
    """An interior facet is seen from one side, so nothing may depend on which."""
    for input in kernel.inputs:
        if input.kind == "value":
            jumps = not numberings[input.field][input.space].is_continuous
        elif input.kind == "coefficient":
            jumps = not term.coefficients[input.name].is_continuous
        else:
            jumps = input.order > 0 or input.kind == "n"
        if jumps and kernel.uses(input.__eq__):
            name = f"{input.name}.{input.kind}" if input.field else input.name
            raise MeshError(
                f"{term.measure.place!r} has interior facets, where {name} differs between the "
                "two sides. There, ds offers only x and the values of continuous fields and "
                "coefficients. dS has both sides."
            )
