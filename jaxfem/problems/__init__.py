"""One file for each kind of problem that a user can call.

Each checks its arguments, binds its forms, and hands them to `systems`.
"""

from jaxfem.problems.derived import flux, project, reaction
from jaxfem.problems.eigen import eigenpairs
from jaxfem.problems.linear import solve
from jaxfem.problems.nonlinear import minimize, solve_nonlinear
from jaxfem.problems.poisson import poisson_forms, solve_poisson
from jaxfem.problems.transient import solve_transient
