"""From integrals to algebra: constraints, residual and Jacobian, convergence and failure.

A `DofMap` and a `MatrixStructure` make a `Residual` of some integrals. A `Problem` finds its root,
judges it, and attaches the derivatives.
"""

from jaxfem.systems.bounds import Bound, Bounds, bases_for
from jaxfem.systems.conditions import Check, sign_check, verify
from jaxfem.systems.constraints import Constraints, Functions
from jaxfem.systems.dirichlet import Dirichlet
from jaxfem.systems.explicit import solve_explicitly
from jaxfem.systems.failure import Outcome, floating_piece
from jaxfem.systems.linear_root import Kept, solve_kept, solve_linear
from jaxfem.systems.lumping import lumped_mass, mass_form
from jaxfem.systems.modes import Eigenpairs, solve_for_modes
from jaxfem.systems.newton import MAXITER
from jaxfem.systems.nonlinear_root import solve_by_newton
from jaxfem.systems.nullspace import NullVectors
from jaxfem.systems.posing import any_complex, posed
from jaxfem.systems.problem import Products, expecting
from jaxfem.systems.residual import Addend, LoadTerm
from jaxfem.systems.run import Run
from jaxfem.systems.schemes import FIRST_ORDER, SECOND_ORDER
from jaxfem.systems.stepping import solve_in_time
from jaxfem.systems.stored import StoredLoad, in_pairs
