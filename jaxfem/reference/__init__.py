"""Reference cells, orthogonal polynomials, elements and quadrature. It knows no mesh.

An element is a set of nodes, which are points or moments. Its basis comes from inverting a
Vandermonde matrix.
"""

from jaxfem.reference.cells import (
    ReferenceCell,
    as_cell,
    centre,
    digits,
    entity_cell,
    facet_normals,
    facet_shape,
    facet_shapes,
    facet_ways,
    is_cube,
    is_simplex,
    on_facets,
    pull_inside,
    vertex_weights,
    volume,
)
from jaxfem.reference.elements import (
    BernsteinElement,
    ConstantElement,
    DiscontinuousElement,
    FiniteElement,
    LagrangeElement,
    Mapping,
    QuadratureElement,
    SerendipityElement,
    derivatives,
    facet_nodes,
    has_constants,
    is_continuous,
)
from jaxfem.reference.moments import MomentElement, Moments, NedelecElement, RaviartThomasElement
from jaxfem.reference.nodes import EntityNodes, lagrange_nodes, nodes_by_entity
from jaxfem.reference.polynomials import MAX_DEGREE, check_degree, mode_degrees, vandermonde_matrix
from jaxfem.reference.rules import QuadratureRule, quadrature
from jaxfem.reference.subdivision import (
    Cut,
    as_simplices,
    halves,
    kuhn_simplices,
    parent_facets,
    positions_in,
    subdivide,
)
