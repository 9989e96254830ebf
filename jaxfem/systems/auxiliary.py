"""The spaces through which multigrid reaches discontinuous and Nédélec elements."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxfem.core import replace, total
from jaxfem.linalg import COARSEST, Auxiliary, Layout
from jaxfem.mesh import Patch
from jaxfem.reference import FiniteElement, Mapping, MomentElement
from jaxfem.spaces import FunctionSpace, Numbering, Turn, at_degree, numbering_of, unpaired
from jaxfem.systems.structure import MatrixStructure

# In each of some nodes, the share of every value that another space has in its cell.
Weights = Float[np.ndarray, "item node component"]
Rule = Callable[[Numbering, FiniteElement, Patch], Weights]


def has_auxiliary(structure: MatrixStructure) -> bool:
    numbering = structure.numbering
    is_broken = numbering.degree > 0 and not (numbering.is_continuous or numbering.has_moments)
    return numbering.mapping == Mapping.COVARIANT or (is_broken and bool(structure.facets))


def with_auxiliary(structure: MatrixStructure) -> Layout:
    """Its layout, with such spaces if it has any."""
    layout = structure.layout
    if not has_auxiliary(structure) or layout.num_dofs <= COARSEST:
        return layout
    return replace(layout, auxiliary=layout.pattern.cache.get("spaces", lambda: _spaces(structure)))


def _spaces(fine: MatrixStructure) -> list[Auxiliary]:
    V, degree = fine.space, fine.numbering.degree
    if not fine.numbering.has_moments:
        return _inclusion(fine, degree)
    # With two axes in their shape, they are not taken for displacements.
    components, plain = math.prod(V.shape), unpaired(V)
    potentials = at_degree(replace(plain, shape=(components, 1)), degree)
    vectors = at_degree(replace(plain, shape=(components, V.mesh.dim)), 1)
    kernel = [own._replace(is_kernel=True) for own in _mapped(fine, potentials, _gradients)]
    return kernel + _mapped(fine, vectors, _vectors)


def _inclusion(fine: MatrixStructure, degree: int) -> list[Auxiliary]:
    return _mapped(fine, at_degree(fine.space, degree), _values)


def _mapped(fine: MatrixStructure, W: FunctionSpace, rule: Rule) -> list[Auxiliary]:
    """A node of W is fixed if its image has a fixed value. Where all are, there is no space."""
    numbering, other, parts = fine.numbering, numbering_of(W), []
    for patch in numbering.owners:
        weights = rule(numbering, other.elements[patch.block], patch)
        sizes = np.abs(weights).max(2)
        items, nodes = np.nonzero(sizes > 1e-10 * sizes.max(1, keepdims=True))
        columns = other.cell_nodes[patch.block][patch.cells[items], nodes]
        parts.append((numbering.ids(patch)[items], columns, weights[items, nodes]))
    nodes, columns, weights = map(np.concatenate, zip(*parts))
    fixed = np.zeros((W.num_nodes, fine.dofmap.block), bool)
    np.logical_or.at(fixed, columns, ~fine.dofmap.free[nodes])
    if fixed.all():
        return []
    # Only whole nodes, since the product would leave a fixed component with no diagonal.
    mask = np.repeat(fixed.all(1), math.prod(W.shape))
    coarse = MatrixStructure(W, mask, fine.partition, ())
    rows, columns = (_rows(own)[at] for own, at in ((fine, nodes), (coarse, columns)))
    keep = np.append(fine.team.owns(fine.size), False)[rows] & (columns < coarse.size)
    rows, columns, shape = rows[keep], columns[keep], (fine.size, coarse.size)
    pattern = fine.pattern.alike(sparse.csr_array((keep[keep], (rows, columns)), shape=shape))
    entries = np.zeros((pattern.size, 1, weights.shape[1]))
    np.add.at(entries[:, 0], pattern.find(rows, columns), weights[keep])
    blocks = np.kron(np.eye(fine.dofmap.block)[None], entries)
    blocks *= fine.dofmap.free_rows[pattern.rows, :, None]
    is_last = other.degree == 1 or coarse.layout.num_dofs <= COARSEST
    layout = replace(coarse.layout, coarse=None, auxiliary=() if is_last else _inclusion(coarse, 1))
    return [Auxiliary(layout, pattern, blocks)]


def _rows(structure: MatrixStructure) -> np.ndarray:
    """That of each node, or one past the last."""
    return np.where(structure.dofmap.free.any(1), structure.dofmap.row_of, structure.size)


def _values(numbering: Numbering, element: FiniteElement, nodes: Patch) -> Weights:
    return np.asarray(element.tabulate(numbering.elements[nodes.block].nodes))[nodes.sides, :, None]


def _gradients(numbering: Numbering, element: FiniteElement, nodes: Patch) -> Weights:
    table = _moments(numbering, nodes, lambda X: np.asarray(element.tabulate(X, True)))
    return _turned(numbering, nodes, table)[..., None]


def _vectors(numbering: Numbering, element: FiniteElement, nodes: Patch) -> Weights:
    """On the reference cell, a unit vector is the gradient of its coordinate."""
    block = numbering.topology.blocks[nodes.block]

    def products(X: np.ndarray) -> np.ndarray:
        both = np.einsum("qa,qgr->qagr", element.tabulate(X), block.element.tabulate(X, True))
        return both.reshape(len(X), -1, X.shape[1])

    table = _turned(numbering, nodes, _moments(numbering, nodes, products))
    x = numbering.topology.points[block.nodes[nodes.cells]]
    return table.reshape(len(x), len(element.nodes), -1) @ (x - x[:, :1])


def _moments(
    numbering: Numbering, nodes: Patch, functions: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "node function"]:
    every = cast(MomentElement, numbering.elements[nodes.block]).moments.values()
    return np.concatenate([own.of(np.stack(list(map(functions, own.points)))) for own in every])


def _turned(numbering: Numbering, nodes: Patch, table: np.ndarray) -> np.ndarray:
    """The table's row for each node, in the directions that cells share."""
    factors, partners = cast(Turn, numbering.turn(nodes.block)).inverse()
    own, rows = factors[nodes.cells, :, nodes.sides], (nodes.sides, partners[nodes.sides])
    return np.asarray(total(own[:, k, None] * table[rows[k]] for k in range(own.shape[1])))
