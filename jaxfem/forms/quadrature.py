"""The quadrature rule of a term: that of its stored values, its own, or one that suits it."""

import math
import warnings

import numpy as np

from jaxfem.core import float_dtype, stage
from jaxfem.forms.degrees import CONSTANT, Degrees, output_degrees
from jaxfem.forms.form import Term
from jaxfem.forms.kernel import Input, Kernel
from jaxfem.forms.measures import Cells
from jaxfem.reference import is_simplex, quadrature
from jaxfem.spaces import (
    Coefficient,
    Formula,
    Nodal,
    Numbering,
    Region,
    numbering_of,
    quantity_degree,
)

_MOST_POINTS = 512  # In one cell, for the exact integral of a polynomial of unusual degree.


def with_rule(
    term: Term, kernel: Kernel, numberings: list[list[Numbering]], rough: Region
) -> Region:
    degree = _fixed_degree(term, numberings, rough)
    if rough.spots is not None:
        return rough
    if degree is None:
        degree = max(_default_degree(term, kernel, numberings, half) for half in rough.halves)
    return Region.of_degree(rough.mesh, rough.points, rough.patch, degree)


def _fixed_degree(term: Term, numberings: list[list[Numbering]], region: Region) -> int | None:
    """The one that the term names, or that of its QuadratureSpaces. All these must agree."""
    read = [(name, own) for name, field in zip(term.fields, numberings) for own in field]
    for name, coefficient in term.coefficients.items():
        read += [(name, numbering_of(u.function.space)) for u in coefficient.sources()]
    rules = [(name, numbering.degree) for name, numbering in read if numbering.is_at_rule]
    if not rules:
        return term.degree
    if not isinstance(term.measure, Cells):
        raise ValueError(
            f"{rules[0][0]} belongs to a QuadratureSpace, whose points lie inside the cells, so "
            f"{term.measure.name} cannot read it. fem.project it onto a FunctionSpace first."
        )
    (first, degree), cell = rules[0], region.block.cell
    for name, other in [*rules, ("degree=", degree if term.degree is None else term.degree)]:
        if not np.array_equal(quadrature(cell, other).points, quadrature(cell, degree).points):
            raise ValueError(
                f"one integral cannot mix two quadrature rules, but {first} is stored at the rule "
                f"of degree {degree}, and {name} has that of degree {other}. Give all its "
                "QuadratureSpaces one degree, and leave out degree=."
            )
    return degree


def _default_degree(
    term: Term, kernel: Kernel, numberings: list[list[Numbering]], region: Region
) -> int:
    """Exact for a polynomial integrand on affine cells, and 2p + 2 for any other.

    On other cells it is raised by the degree of the Jacobian's determinant. A stiffness on straight
    quads and hexahedra gets p + 1 points in each direction, unless it needs more to be exact on
    affine ones. That keeps the order of convergence, and passes the patch test.
    """
    k, geometry = region.patch.block, region.block.element
    drop = int(is_simplex(geometry.cell))  # What a gradient lowers a degree by.
    g = 1 if region.is_affine else geometry.degree
    elements = [[numbering.elements[k] for numbering in field] for field in numberings]

    def degree_with(coefficients: dict[str, float], piecewise: bool) -> float:
        known = {"x": g, "n": g - drop, "t": 0} | coefficients

        def of_input(input: Input) -> Degrees:
            if not input.field:
                return Degrees(0, max(known[input.name], 0))
            return Degrees(0, quantity_degree(elements[input.field][input.space], input.kind))

        return max(kernel.degree(of_input, piecewise).highest, 0)

    degree = degree_with({name: c.degree(k) for name, c in term.coefficients.items()}, False)
    given = [u.degree(k) for c in term.coefficients.values() for u in c.sources()]
    p = max(
        [
            geometry.degree,
            *(e.degree for own in elements for e in own),
            *filter(math.isfinite, given),
        ]
    )
    dim = geometry.cell.dim - (region.patch.sides is not None)
    determinant = dim * (g - 1) if drop else max(dim * g - 1, 0)
    curved = 2 * (g > 1 and dim < region.mesh.dim)  # The measure is then a square root.
    if math.isfinite(degree) and degree > 4 * p + 8 and (degree // 2 + 1) ** dim > _MOST_POINTS:
        warnings.warn(
            f"an integrand is a polynomial of degree {degree}, too costly to integrate exactly, so "
            f"degree {2 * p + 2} is used. Choose with degree= in dx or ds.",
            stacklevel=2,
        )
        return int(2 * p + 2 + determinant + curved)
    if drop or g > 1:
        return int((2 * p + 2 if math.isinf(degree) else degree) + determinant + curved)

    stiff = kernel.degree_in(lambda input: input.order > 0).highest >= 2
    raised = 0 if region.is_affine or stiff else determinant
    if math.isfinite(degree):
        return int(degree + raised)
    # A callable or a choice between cases may still be a polynomial in every cell.
    pieces = degree_with({n: _piece_degree(c, region) for n, c in term.coefficients.items()}, True)
    least, most = 2 * p + 2 - stiff, 2 * p + 2 + max(dim * geometry.degree - 1, 0)
    return int(least if math.isinf(pieces) else min(max(pieces + raised, least), most))


def _piece_degree(coefficient: Coefficient, region: Region) -> float:
    """The highest degree of its pieces, on a cell whose position has degree one."""

    def of_part(part: Coefficient) -> float:
        if isinstance(part, Nodal) and part.foreign:
            return numbering_of(part.function.space).degree * region.mesh.dim
        if not isinstance(part, Formula):
            return part.degree(region.patch.block)
        x, t = np.zeros(region.mesh.dim, float_dtype()), np.zeros((), float_dtype())
        program = stage(part.at_point, x, t, pointwise=True).program
        return max(output_degrees(program, [Degrees(0, 1), CONSTANT], piecewise=True)[0].highest, 0)

    return max(map(of_part, coefficient.parts()))
