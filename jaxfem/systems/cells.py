"""The unknowns of each cell, for a problem that hybridisation can take apart."""

import numpy as np
from jaxtyping import Int

from jaxfem.linalg import Cells
from jaxfem.systems.mixed import MixedStructure, Structure
from jaxfem.systems.structure import MatrixStructure, stretch_of


def cells_of(structure: Structure) -> Cells | None:
    """None unless it has one space of fluxes, whose cells share nothing else."""
    if isinstance(structure, MixedStructure):
        parts = [structure.parts[k] for k in structure.present]
        rows, links = [structure.scalars[k] for k in structure.present], structure.links
    else:
        parts, rows, links = [structure], [np.arange(structure.size)[:, None]], frozenset()
    first, *others = order = sorted(range(len(parts)), key=lambda k: not parts[k].is_of_fluxes)
    if links or not parts[first].is_of_fluxes or not all(_is_local(parts[k]) for k in others):
        return None
    fluxes = parts[first].numbering
    if any((np.diff(np.sort(nodes)) == 0).any() for nodes in fluxes.cell_nodes):
        return None  # A periodic cell is its own neighbour.
    by_part = (_in_cells(parts[k], rows[k], structure.size) for k in order)
    tables, owns = [np.hstack(own) for own in zip(*by_part)], []
    for table, factors in zip(tables, fluxes.turning_factors or []):
        owns.append(np.ones(table.shape, bool))
        owns[-1][:, : factors.shape[2]] = factors[:, 0] > 0
    apart = [nodes.shape[1] for nodes in fluxes.cell_nodes]
    part = first if isinstance(structure, MixedStructure) else None
    return Cells(tables, owns, apart, part, stretch_of(fluxes.topology))


def _is_local(part: MatrixStructure) -> bool:
    return sum(nodes.size for nodes in part.numbering.cell_nodes) == part.numbering.count


def _in_cells(
    part: MatrixStructure, rows: Int[np.ndarray, "row b"], size: int
) -> list[Int[np.ndarray, "cell local"]]:
    """From the whole matrix's row for each of the part's values, which is −1 for a fixed one."""
    every = np.concatenate([np.where(rows < 0, size, rows), np.full_like(rows[:1], size)])
    return [every[table].reshape(len(table), -1) for table in part.rows]
