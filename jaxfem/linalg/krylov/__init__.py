"""CG, BiCGStab and GMRES: the solvers that users name, and their iterations."""
