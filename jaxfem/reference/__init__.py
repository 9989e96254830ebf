"""Cells, orthogonal polynomials, nodes, elements and quadrature. Knows no mesh."""
