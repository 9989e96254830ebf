"""The quadrature rules of a term: that of its stored values, its own, or those that suit it."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxfem.core import digest
from jaxfem.forms.degrees import CONSTANT, Degrees, output_degrees
from jaxfem.forms.form import Term
from jaxfem.forms.kernel import Input, Kernel
from jaxfem.forms.measures import Cells
from jaxfem.forms.summands import STORED, Grade, Grading, Summands
from jaxfem.reference import is_cube, is_simplex, quadrature
from jaxfem.spaces import (
    Coefficient,
    Formula,
    Nodal,
    Numbering,
    Region,
    inverse_power,
    numbering_of,
    quantity_degree,
)

_MOST_POINTS = 512  # In one cell, for the exact integral of a polynomial of unusual degree.


class _Rule(NamedTuple):
    degree: int
    exact: bool  # If so, any higher degree gives the same integral.


def with_rules(
    term: Term, kernel: Kernel, numberings: list[list[Numbering]], rough: Region
) -> list[tuple[Kernel, Region]]:
    """The integrand on its points or, if its summands need different rules, a part on each."""

    def region(degree: int) -> Region:
        return Region.of_degree(rough.mesh, rough.points, rough.patch, degree)

    fixed = _fixed_degree(term, numberings, rough)
    if rough.spots is not None:
        return [(kernel, rough)]
    spaces = [own for field in numberings for own in field]
    if fixed is not None and (term.degree is not None or any(own.is_at_rule for own in spaces)):
        return [(kernel, region(fixed))]
    summands = _summands(term, kernel, numberings, rough)
    if fixed is not None and all(grade.resolution != STORED for grade in summands.grades):
        return [(kernel, region(fixed))]

    def rule(grade: Grade) -> _Rule:
        if fixed is not None and grade.resolution == STORED:
            return _Rule(fixed, exact=False)
        p = max([grade.resolution, *(own.degree for own in spaces)])
        degrees, exact = zip(*(_default_rule(grade, p, half) for half in rough.halves))
        return _Rule(max(degrees), all(exact))

    rules = {grade: rule(grade) for grade in summands.grades}
    # Exact summands stay together, and join others where those have points enough.
    needed = max((own.degree for own in rules.values() if own.exact), default=0)
    shared = min((d for d, exact in rules.values() if d >= needed and not exact), default=needed)
    parts: dict[bytes, tuple[list[Grade], Region]] = {}
    for grade, (degree, exact) in rules.items():
        points = region(shared if exact else degree)
        parts.setdefault(digest(points.X), ([], points))[0].append(grade)
    return [(summands.kernel(grades), points) for grades, points in parts.values()]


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


def _summands(
    term: Term, kernel: Kernel, numberings: list[list[Numbering]], region: Region
) -> Summands:
    """Graded by the degree in position, that of the pieces, and that in the inverse Jacobian."""
    needs_pieces = any(not is_simplex(half.block.cell) for half in region.halves)

    def degree(input: Input, half: Region, piecewise: bool) -> float:
        k, geometry = half.patch.block, half.block.element
        if input.field:
            return quantity_degree(numberings[input.field][input.space].elements[k], input.kind)
        if input.kind != "coefficient":
            g = 1 if half.is_affine else geometry.degree
            return {"x": g, "n": g - is_simplex(geometry.cell), "t": 0}[input.kind]
        own = term.coefficients[input.name]
        return _piece_degree(own, half) if piecewise and needs_pieces else own.degree(k)

    def in_position(piecewise: bool) -> Grading:
        highest = (max(degree(i, half, piecewise) for half in region.halves) for i in kernel.inputs)
        return Grading([Degrees(0, max(d, 0)) for d in highest], piecewise)

    def in_inverse(input: Input) -> Degrees:
        if input.field:
            power = inverse_power(numberings[input.field][input.space].mapping, input.kind)
            return Degrees(power, power)
        own = term.coefficients[input.name].inverse_power if input.kind == "coefficient" else 0
        return Degrees(0, own)

    def resolution(input: Input) -> float:
        given = term.coefficients[input.name].sources() if input.kind == "coefficient" else []
        if any(numbering_of(u.function.space).is_at_rule for u in given):
            return STORED
        return max([0, *filter(math.isfinite, (u.degree(region.patch.block) for u in given))])

    gradings = in_position(False), in_position(True), Grading(list(map(in_inverse, kernel.inputs)))
    return Summands(kernel, gradings, list(map(resolution, kernel.inputs)))


def _default_rule(grade: Grade, p: float, region: Region) -> _Rule:
    """Exact for a polynomial on affine cells, and of degree 2p + 2 for anything else.

    On other cells it is raised by the degree of the Jacobian's determinant. A stiffness on straight
    quads and hexahedra gets p + 1 points in each direction, unless it needs more to be exact on
    affine ones. That keeps the order of convergence, and passes the patch test. So does a load on
    the gradient, which must balance that stiffness.
    """
    geometry, (whole, pieces, inverse) = region.block.element, grade.degrees
    degree, p, on_facets = max(whole.highest, 0), max(p, geometry.degree), region.sides is not None
    g, dim = 1 if region.is_affine else geometry.degree, geometry.cell.dim - on_facets
    determinant = dim * (g - 1) if is_simplex(geometry.cell) else max(dim * g - 1, 0)
    # The measure is then a square root. All terms get one rule, so that those which cancel do.
    has_root = dim < region.mesh.dim and not region.is_affine
    exact = math.isfinite(degree) and (region.is_affine or (inverse.highest <= 1 and not has_root))

    if math.isfinite(degree) and degree > 4 * p + 8 and (degree // 2 + 1) ** dim > _MOST_POINTS:
        warnings.warn(
            f"an integrand is a polynomial of degree {degree}, too costly to integrate exactly, so "
            f"degree {2 * p + 2} is used. Choose with degree= in dx or ds.",
            stacklevel=2,
        )
        return _Rule(int(2 * p + 2 + determinant + 2 * (has_root and g > 1)), exact=False)
    if is_simplex(geometry.cell) or g > 1:
        degree = 2 * p + 2 if math.isinf(degree) else degree
        return _Rule(int(determinant + (max(degree, 2 * p + 2) + 2 if has_root else degree)), exact)

    has_gradient = inverse.highest > 0 and not on_facets
    raised = 0 if region.is_affine or inverse.highest > 1 else determinant
    if raised and has_gradient and inverse.lowest > 0 and is_cube(geometry.cell):
        raised -= 1  # The adjugate has one degree less than the determinant.
    least, most = 2 * p + 2 - has_gradient, 2 * p + 2 + max(dim - 1, 0)
    if math.isfinite(degree):
        return _Rule(int(max(degree + raised, least * has_root)), exact)
    # A callable or a choice between cases may still be a polynomial in every cell.
    degree = least if math.isinf(pieces.highest) else pieces.highest + raised
    return _Rule(int(min(max(degree, least), most)), exact=False)


def _piece_degree(coefficient: Coefficient, region: Region) -> float:
    """The highest degree of its pieces, on a cell whose position has degree one."""

    def of_part(part: Coefficient) -> float:
        if isinstance(part, Nodal) and part.foreign:
            return numbering_of(part.function.space).degree * region.mesh.dim
        if not isinstance(part, Formula):
            return part.degree(region.patch.block)
        program = part.staged(region.mesh.dim).program
        return max(output_degrees(program, [Degrees(0, 1), CONSTANT], piecewise=True)[0].highest, 0)

    return max(map(of_part, coefficient.parts()))
