"""Sparse matrices, solvers, multigrid and derivatives of a solve. Knows no finite elements."""
