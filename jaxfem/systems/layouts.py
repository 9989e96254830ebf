"""What the terms of a problem tell a solver about their matrix."""

from collections.abc import Sequence

from jaxfem.core import batch_size, is_on_cpu, replace
from jaxfem.forms import Integral, is_symmetric, own_orders
from jaxfem.linalg import Layout, SparseMatrix, Traits
from jaxfem.spaces import PairedSpace
from jaxfem.systems.auxiliary import has_auxiliary, with_auxiliary
from jaxfem.systems.cells import cells_of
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
    has_moments = any(own.numbering.has_moments for own in spaces)
    needs_orders = integrals and (spaces[1:] or has_moments)
    orders = own_orders(integrals, len(spaces)) if needs_orders else [2] * len(spaces)
    layout, is_mass = structure.layout, orders == [0]
    if isinstance(structure, MixedStructure):
        parts = [part._replace(order=orders[k]) for part, k in zip(layout.parts, structure.present)]
        layout = replace(layout, parts=parts)
    elif not is_mass:
        layout = with_auxiliary(structure)
    if has_moments and not is_mass:
        cells = layout.pattern.cache.get("cells", lambda: cells_of(structure))
        layout = replace(layout, cells=cells, has_kernel=True)
    copies = batch_size((integrals, matrices))
    return replace(
        layout.without_coarse() if matrices or traits.altered else layout,
        symmetric=symmetric,
        solves=traits.solves * max(batch_size(terms) // copies, 1),
        copies=copies,
        on_cpu=is_on_cpu(terms),
        paired=isinstance(structure, MatrixStructure) and structure.dofmap.paired,
        coarsens=traits.elliptic or is_mass or _coarsens(integrals, spaces, symmetric),
    )


def _coarsens(
    integrals: Sequence[Integral], spaces: Sequence[MatrixStructure], symmetric: bool
) -> bool:
    """Multigrid's levels hold smooth nodal fields, and its smoother takes a matrix for positive."""
    if any(input.order > 1 for integral in integrals for input in integral.kernel.read):
        return False
    if len(spaces) == 1 and has_auxiliary(spaces[0]):
        return symmetric
    if any(own.numbering.has_moments or has_auxiliary(own) for own in spaces):
        return False
    if symmetric or not isinstance(spaces[0].space, PairedSpace):
        return True
    # With derivatives alone in the cells, a complex problem is one of diffusion, and not of waves.
    read = [input for i in integrals if i.region.sides is None for input in i.kernel.read]
    return bool(read) and all(input.order for input in read if input.field)
