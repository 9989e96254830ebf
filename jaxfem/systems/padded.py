"""A small problem at a standard size, so that the meshes of a study share one program."""

from collections.abc import Sequence

import numpy as np

from jaxfem.core import may_pad, padded, padded_values
from jaxfem.forms import Integral, Slots
from jaxfem.linalg import (
    CheckedSolver,
    Choice,
    Traits,
    is_too_slender_to_factorise,
    plan_band,
    rtol_or_default,
)
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.layouts import layout_for
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Addend, Integrated, Residual
from jaxfem.systems.structure import Masks, MatrixStructure


def padded_problem(
    terms: Sequence[Addend], constraints: Constraints, traits: Traits, g: Values
) -> Problem | None:
    """For a solve with the default solver and no null space. None where padding cannot help."""
    structure = constraints.structure
    integrals = [term for term in terms if isinstance(term, Integral) and term.is_small]
    if not isinstance(structure, MatrixStructure) or len(integrals) < len(terms):
        return None
    if not may_pad((terms, g)) or is_too_slender_to_factorise(structure.layout):
        return None
    if (planned := plan_band(layout_for(terms, structure, traits))) is None:
        return None
    band, indices = planned
    dofmap, entries = _dofmap(structure.dofmap.fixing(g), len(indices.diagonal)), len(indices.rows)
    summands = [_summand(Integrated.of(i, structure.pieces(False)), entries) for i in integrals]
    kept = None if structure.kept is None else padded(structure.kept, entries, fill=False)
    solver = CheckedSolver(
        Choice(band), rtol_or_default(None), indices, dofmap.fields, None, band.symmetric
    )
    return Problem(Residual(summands, dofmap, Masks([kept])), solver, None)


def _dofmap(dofmap: DofMap, rows: int) -> DofMap:
    """The new rows all stand for one new node, which is fixed."""
    g, fields, length = padded_values(dofmap.g[0]), dofmap.fields, rows * dofmap.block
    labels, present = padded(fields.labels, length), np.arange(length) < len(fields.labels)
    free = None if fields.free is None else padded(fields.free, length, fill=False)
    return DofMap(
        units=padded(dofmap.units, rows, fill=len(g) - 1),
        row_of=padded(dofmap.row_of, len(g)),
        free=padded(dofmap.free, len(g), fill=False),
        shapes=(g.shape,),
        fields=fields._replace(labels=labels, free=free, present=present),
        dim=dofmap.dim,
        g=(g,),
        paired=dofmap.paired,
    )


def _summand(summand: Integrated, entries: int) -> Integrated:
    integral = summand.integral.padded()

    def moved(slots: Slots) -> Slots:
        indices = np.where(slots.indices == slots.size, entries, slots.indices)
        return Slots(padded(indices, len(integral.cell_map.basis.nodes), -1, fill=entries), entries)

    return Integrated(integral, [s._replace(target=moved(s.target)) for s in summand.shares])
