"""Sparse matrices, and a file or a folder for each solver. It knows no finite elements.

Every solver and preconditioner is a `Solver`. A `CheckedSolver` refines and judges what they give,
and `as_root` attaches the derivatives.
"""

from jaxfem.linalg.accuracy import Balance, Fields, PerField, Yardstick, limit
from jaxfem.linalg.checked import LinearSolver, Solver, check_solver, plan_solver
from jaxfem.linalg.correction import Prepared, Request, Route, correct
from jaxfem.linalg.curvature import negative_curvature
from jaxfem.linalg.dense import DENSE_LIMIT, Dense
from jaxfem.linalg.direct import Direct
from jaxfem.linalg.ell import Entries, Vector, fill
from jaxfem.linalg.implicit import as_root
from jaxfem.linalg.krylov.methods import Operator
from jaxfem.linalg.krylov.solvers import CG, GMRES, BiCGStab, Iteration
from jaxfem.linalg.layout import (
    Border,
    Coarse,
    Layout,
    combination,
    components,
    products,
    scattered,
)
from jaxfem.linalg.lobpcg.derivatives import Known, divide_pairs
from jaxfem.linalg.lobpcg.iteration import Eigenproblem, State, find_pairs
from jaxfem.linalg.lobpcg.pencil import Apply, Pencil, Ritz, Rows, Shift, settled_pairs
from jaxfem.linalg.multigrid.cycle import Jacobi, Multigrid
from jaxfem.linalg.pattern import Pattern, couplings
from jaxfem.linalg.refinement import Affine
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.sparse import SparseMatrix
from jaxfem.linalg.status import Info, Status, amended, outcome
