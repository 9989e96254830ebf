"""One file for each kind of problem that a user can call.

Each checks its arguments, binds its forms, and hands them to `systems`.
"""

from jaxfem.problems.dynamics import solve_dynamics
from jaxfem.problems.eigen import eigenpairs
from jaxfem.problems.energy import minimize
from jaxfem.problems.factorization import Factorized, factorized
from jaxfem.problems.fluxes import flux
from jaxfem.problems.linear import solve
from jaxfem.problems.nonlinear import solve_nonlinear
from jaxfem.problems.poisson import poisson_forms, solve_poisson
from jaxfem.problems.projection import project
from jaxfem.problems.reactions import reaction
from jaxfem.problems.smoothing import smooth, solve_helmholtz
from jaxfem.problems.transient import solve_transient
