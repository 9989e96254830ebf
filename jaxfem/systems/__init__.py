"""From integrals to algebra: constraints, residual and Jacobian, convergence and failure.

A `DofMap` and a `MatrixStructure` make a `Residual` of some integrals. A `Problem` finds its root,
judges it, and attaches the derivatives.
"""

from jaxfem.systems.failure import Check, conclude, floating_piece, node_pieces, offender, verify
from jaxfem.systems.newton import Root, newton_root
from jaxfem.systems.nullspace import IMBALANCE
from jaxfem.systems.problem import Problem, all_fixed, input_faults
from jaxfem.systems.residual import Equations
from jaxfem.systems.setup import Setup
from jaxfem.systems.system import Unknowns
