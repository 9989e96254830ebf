"""The symmetric eigenvalue solver, and the linear solve behind its derivatives."""
