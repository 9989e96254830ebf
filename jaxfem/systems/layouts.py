"""What the terms of a problem tell a solver about their matrix."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxfem.core import batch_size, replace
from jaxfem.forms import Integral, is_symmetric, own_orders
from jaxfem.linalg import Cells, Layout, SparseMatrix, Traits
from jaxfem.spaces import PairedSpace
from jaxfem.systems.auxiliary import has_auxiliary, with_auxiliary
from jaxfem.systems.mixed import MixedStructure, Structure
from jaxfem.systems.residual import Addend
from jaxfem.systems.stored import is_known_symmetric
from jaxfem.systems.structure import MatrixStructure


def layout_for(terms: Sequence[Addend], structure: Structure, traits: Traits) -> Layout:
    integrals = [term for term in terms if isinstance(term, Integral) and len(term.bases) == 2]
    matrices = [term for term in terms if isinstance(term, SparseMatrix)]
    symmetric = traits.symmetric
    if symmetric is None:
        symmetric = is_symmetric(integrals) and all(map(is_known_symmetric, matrices))
    spaces = structure.parts if isinstance(structure, MixedStructure) else [structure]
    needs_orders = integrals and (spaces[1:] or spaces[0].numbering.has_moments)
    orders = own_orders(integrals, len(spaces)) if needs_orders else [2] * len(spaces)
    if isinstance(structure, MixedStructure):
        layout = structure.layout
        parts = [part._replace(order=orders[k]) for part, k in zip(layout.parts, structure.present)]
        layout = replace(layout, parts=parts)
    else:
        layout = with_auxiliary(structure) if orders[0] > 0 else structure.layout
    layout = replace(layout, find_cells=functools.partial(_cells, structure))
    curved = any(input.order > 1 for integral in integrals for input in integral.kernel.read)
    copies = batch_size((integrals, matrices))
    return replace(
        layout.without_coarse() if matrices or traits.altered else layout,
        symmetric=symmetric,
        solves=traits.solves * max(batch_size(terms) // copies, 1),
        copies=copies,
        coarsens=traits.elliptic or (not curved and _coarsens(spaces, symmetric)),
        has_kernel=any(own.numbering.has_moments for own in spaces) and orders != [0],
    )


def _coarsens(spaces: Sequence[MatrixStructure], symmetric: bool) -> bool:
    """Multigrid's levels hold smooth nodal fields, and its smoother takes a matrix for positive."""
    if len(spaces) == 1 and has_auxiliary(spaces[0]):
        return symmetric
    if any(own.numbering.has_moments or has_auxiliary(own) for own in spaces):
        return False
    return symmetric or not isinstance(spaces[0].space, PairedSpace)


def _cells(structure: Structure) -> Cells | None:
    """Those of one space of fluxes, alone or with discontinuous ones."""
    if isinstance(structure, MatrixStructure):
        found, part = [(structure, np.arange(structure.size)[:, None])], None
    else:
        found, part = [(structure.parts[k], structure.scalars[k]) for k in structure.present], 0
    found.sort(key=lambda item: not item[0].is_of_fluxes)
    (fluxes, _), *others = found
    is_local = (
        sum(map(np.size, own.numbering.cell_nodes)) == own.numbering.count for own, _ in others
    )
    if not (fluxes.is_of_fluxes and all(is_local)) or getattr(structure, "links", None):
        return None
    if any((np.diff(np.sort(nodes)) == 0).any() for nodes in fluxes.numbering.cell_nodes):
        return None  # A periodic cell is its own neighbour.

    def in_cells(own: MatrixStructure, rows: np.ndarray) -> list[np.ndarray]:
        rows = np.pad(
            np.where(rows < 0, structure.size, rows),
            ((0, 1), (0, 0)),
            constant_values=structure.size,
        )
        return [rows[table].reshape(len(table), -1) for table in own.rows]

    rows = [np.hstack(tables) for tables in zip(*itertools.starmap(in_cells, found))]
    signs = [factors[:, 0] for factors in fluxes.numbering.turning_factors or []]
    owns = [
        np.pad(x > 0, ((0, 0), (0, t.shape[1] - x.shape[1])), constant_values=True)
        for x, t in zip(signs, rows)
    ]
    if isinstance(structure, MixedStructure):
        part = [structure.parts[k] for k in structure.present].index(fluxes)
    return Cells(rows, owns, [own.shape[1] for own in signs], part)
