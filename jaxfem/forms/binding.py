"""From a form and its spaces to integrals, which hold only arrays and staged integrands."""

import inspect
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import MeshError, Staged, as_float, as_tuple, check_indices, nested_like, stage
from jaxfem.forms.analysis import CONSTANT, LINEAR, ZERO, Degrees, degrees
from jaxfem.forms.form import Field, Form, Term
from jaxfem.forms.integral import Integral, Point, example_point
from jaxfem.mesh import (
    Mesh,
    Patch,
    cell_patches,
    coordinates,
    members,
    patches_of_sides,
    topology_of,
    warn_of_hanging_nodes,
)
from jaxfem.reference import entity_cell, facet_normals, is_simplex, on_facets, quadrature
from jaxfem.spaces import FunctionSpace, Nodal, Sites, check_mesh, numbering_of, remainders

# The space of a field, or a tuple of them for a mixed one.
Spaces = FunctionSpace | tuple[FunctionSpace, ...]
_MOST_POINTS = 512  # In one cell, for the exact integral of a polynomial of unusual degree.


class Bound(NamedTuple):
    """An integral, with what only the host needs to know about it."""

    integral: Integral
    term: Term
    patch: Patch

    def dependence(self, field: int) -> Degrees:
        """The degrees in one field, counted from the end."""
        if -field > len(self.term.fields):
            return CONSTANT
        blank = _blank(self.integral, CONSTANT)
        fields = list(blank.fields)
        fields[field] = tuple(Field(LINEAR, LINEAR) for _ in fields[field])  # type: ignore[arg-type]
        return _degrees(self.integral.kernel, blank._replace(fields=tuple(fields)))

    def require_linear(self, field: int, advice: str = "") -> None:
        found = self.dependence(field)
        if found not in (LINEAR, ZERO):
            names = self.term.fields
            name = names[field] if -field <= len(names) else "a field that it lacks"
            why = "is nonlinear in it" if found.highest > 1 else "has a part without it"
            raise ValueError(
                f"the integrand of ({', '.join(names)}) must be linear in {name}, but {why}. "
                + advice
            )

    def jacobian_uses_time(self, shapes: Sequence[tuple[int, ...]]) -> bool:
        if len(self.integral.bases) < 2:
            return False
        derivative = self.integral.variation(shapes)
        timed = {k: LINEAR if c.uses_time else CONSTANT for k, c in self.term.coefficients.items()}
        point = _blank(derivative, CONSTANT)._replace(coefficients=timed, t=LINEAR)
        return _degrees(derivative.kernel, point).highest > 0


def bind(form: Form, fields: Sequence[Spaces], mesh: Mesh, timed: bool = False) -> list[Bound]:
    """One integral for each term and cell type. Coefficients are evaluated here, uncompiled."""
    for k, spaces in enumerate(fields):
        for V in as_tuple(spaces):
            check_mesh(V.mesh, mesh, f"the Function or space for field {k + 1}")
    warn_of_hanging_nodes(topology_of(mesh))
    points = coordinates(mesh)
    bound = []
    for term in form._terms:
        for coefficient in term.coefficients.values():
            for part in coefficient.parts():
                if isinstance(part, Nodal) and not part.foreign:
                    check_mesh(part.function.space.mesh, mesh, part.name)
        own = fields[len(fields) - len(term.fields) :]
        if term.on_facets:
            sides = members(mesh, term.place, "facet")["facet"]
            patches = patches_of_sides(topology_of(mesh), sides)
        else:
            patches = cell_patches(mesh, term.place)
        for patch in patches:
            centre = topology_of(mesh).blocks[patch.block].cell.vertices.mean(0)[None, None]
            integral = _integral(term, own, Sites(mesh, points, patch, centre), timed)
            bound.append(Bound(integral, term, patch))
        if term.on_facets and not np.isin(sides, topology_of(mesh).boundary.sides).all():
            _check_interior(bound[-1], own)
    return bound


def _integral(term: Term, fields: Sequence[Spaces], sites: Sites, timed: bool) -> Integral:
    mesh, cell = sites.mesh, topology_of(sites.mesh).blocks[sites.patch.block].cell
    shapes = [[V.shape for V in as_tuple(spaces)] for spaces in fields]

    def at_degree(degree: int) -> tuple[Sites, np.ndarray]:
        if not term.on_facets:
            rule = quadrature(cell, degree)
            return sites._replace(X=rule.points[None]), rule.weights
        rule = quadrature(entity_cell(cell, cell.dim - 1), degree)
        return sites._replace(X=on_facets(cell, rule.points)), rule.weights

    def sample(sites: Sites) -> dict[str, Any]:
        samples = {}
        for name, coefficient in term.coefficients.items():
            if timed and coefficient.uses_time:
                samples[name] = stage(lambda t, c=coefficient: c.sample(sites, t), as_float(0, "t"))
            else:
                samples[name] = coefficient.sample(sites)
        return samples

    # The integrand decides the quadrature, and needs only the coefficients' shapes for that.
    probe = at_degree(0)[0].subset(slice(1))  # type: ignore[arg-type]
    examples = {
        name: jax.eval_shape(lambda c=c: c.sample(probe, as_float(0, "t") if timed else None))
        for name, c in term.coefficients.items()
    }
    example = example_point(shapes, examples, mesh.dim)
    kernel = stage(lambda point: _call(term, fields, point, timed), example)
    check_indices(kernel.program, kernel.numbers, "the integrand")
    degree = _default_degree(term, fields, sites, kernel) if term.degree is None else term.degree
    sites, weights = at_degree(degree)
    bases = tuple(
        tuple(sites.basis(numbering_of(V)) for V in as_tuple(spaces)) for spaces in fields
    )
    points, geometry = sites.compact_geometry()
    return Integral(
        kernel,
        term.scale * weights.astype(term.scale.dtype),
        points,
        remainders(points),
        geometry,
        sites.patch.sides,
        facet_normals(cell),
        bases,
        sample(sites),
    )


def _call(term: Term, fields: Sequence[Spaces], point: Point, timed: bool) -> Array:
    """The user's integrand at one point, as one real number."""
    given = {name: nested_like(V, f) for name, V, f in zip(term.fields, fields, point.fields)}
    given |= point.coefficients | {name: getattr(point, name) for name in term.reserved}
    parameters = inspect.signature(term.integrand).parameters
    if "t" in given and not timed:
        if parameters["t"].default is inspect.Parameter.empty:
            raise ValueError("the integrand takes the time t, which only solve_transient gives.")
        del given["t"]
    positional = [given.pop(n) for n, p in parameters.items() if p.kind == p.POSITIONAL_ONLY]
    try:
        result = term.integrand(*positional, **given)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        shapes = {name: jax.tree.map(jnp.shape, value) for name, value in given.items()}
        error.add_note(
            f"This integrand was called for one point, with these shapes: {shapes}. A field has "
            ".value and .grad. For one value in each cell or at each node, a coefficient needs "
            "fem.per_cell or fem.Function."
        )
        raise
    value = as_float(result, "an integrand's value")
    if value.size != 1:
        raise ValueError(
            f"an integrand must give a scalar, but this one gives shape {value.shape}. Contract "
            "its axes with @ or jnp.sum, and check the shapes of its coefficients: "
            f"{ {name: c.shape for name, c in point.coefficients.items()} }."
        )
    return value.reshape(())


def _blank(integral: Integral, fill: Any) -> Point:
    fields = tuple(tuple(Field(fill, fill) for _ in field) for field in integral.bases)
    return Point(fields, dict.fromkeys(integral.coefficients, fill), fill, fill, fill)


def _degrees(kernel: Staged, point: Point) -> Degrees:
    inputs = jax.tree.leaves(point, is_leaf=lambda x: isinstance(x, Degrees))
    return degrees(kernel.program, inputs)[0]


def _default_degree(term: Term, fields: Sequence[Spaces], sites: Sites, kernel: Staged) -> int:
    """Exact for a polynomial integrand on straight simplices, and 2p + 2 for any other.

    On other cells it is raised by the degree of the Jacobian's determinant.
    """
    k = sites.patch.block
    geometry = topology_of(sites.mesh).blocks[k].element
    drop, g = int(is_simplex(geometry.cell)), geometry.degree
    upto: Any = lambda degree: Degrees(0, max(degree, 0))
    orders = [[numbering_of(V).elements[k].degree for V in as_tuple(spaces)] for spaces in fields]
    point = Point(
        tuple(tuple(Field(upto(p), upto(p - drop)) for p in field) for field in orders),
        {name: upto(c.degree(k)) for name, c in term.coefficients.items()},
        upto(g),
        upto(g - drop),
        CONSTANT,
    )
    degree = max(_degrees(kernel, point).highest, 0)
    given = [part.degree(k) for c in term.coefficients.values() for part in c.parts()]
    highest = max([g, *(p for field in orders for p in field), *filter(math.isfinite, given)])
    dim = geometry.cell.dim - term.on_facets
    if math.isinf(degree):
        degree = 2 * highest + 2
    elif degree > 4 * highest + 8 and (degree // 2 + 1) ** dim > _MOST_POINTS:
        warnings.warn(
            f"an integrand is a polynomial of degree {degree}, too costly to integrate exactly, so "
            f"degree {2 * highest + 2} is used. Choose with degree= in dx or ds.",
            stacklevel=2,
        )
        degree = 2 * highest + 2
    curved = 2 * (g > 1 and dim < sites.mesh.dim)  # The measure is then a square root.
    return int(degree) + (dim * (g - 1) if drop else max(dim * g - 1, 0)) + curved


def _check_interior(bound: Bound, fields: Sequence[Spaces]) -> None:
    """An interior facet is seen from one side, so nothing may depend on which."""
    term, blank = bound.term, _blank(bound.integral, CONSTANT)
    suspects = {"n": blank._replace(n=LINEAR)}
    for name, coefficient in term.coefficients.items():
        if not coefficient.is_continuous:
            suspects[name] = blank._replace(coefficients=blank.coefficients | {name: LINEAR})
    for k, (name, spaces) in enumerate(zip(term.fields, fields)):
        jumps: Any = [
            CONSTANT if numbering_of(V).is_continuous else LINEAR for V in as_tuple(spaces)
        ]
        for part, pair in (
            ("grad", lambda _: (CONSTANT, LINEAR)),
            ("value", lambda j: (j, CONSTANT)),
        ):
            field = tuple(Field(*pair(jump)) for jump in jumps)
            changed = (*blank.fields[:k], field, *blank.fields[k + 1 :])
            suspects[f"{name}.{part}"] = blank._replace(fields=changed)
    for name, point in suspects.items():
        if _degrees(bound.integral.kernel, point).highest > 0:
            raise MeshError(
                f"{term.place!r} has interior facets, where {name} differs between the two sides. "
                "There, ds offers only x and the values of continuous fields and coefficients."
            )
