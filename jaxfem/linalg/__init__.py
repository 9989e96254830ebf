"""Sparse matrices, and a file or a folder for each solver. It knows no finite elements.

Every solver and preconditioner is a `Solver`. A `CheckedSolver` refines and judges what they give,
and `as_root` attaches the derivatives.
"""

from jaxfem.linalg.accuracy import (
    Balance,
    Fields,
    PerField,
    Yardstick,
    error_limit,
)
from jaxfem.linalg.checked import CheckedSolver, Route
from jaxfem.linalg.correction import Correction, Prepared, Request
from jaxfem.linalg.curvature import negative_curvature
from jaxfem.linalg.defaults import Choice, Traits, factorisation
from jaxfem.linalg.dense import DENSE_LIMIT, Dense
from jaxfem.linalg.direct.plans import Direct
from jaxfem.linalg.ell import Entries, Operator, Vector
from jaxfem.linalg.implicit import as_root
from jaxfem.linalg.iterative_refinement import Affine
from jaxfem.linalg.jacobi import Jacobi
from jaxfem.linalg.krylov.plans import CG, GMRES, BiCGStab, Iteration
from jaxfem.linalg.lanczos import largest_eigenvalue
from jaxfem.linalg.layout import (
    COARSEST,
    Auxiliary,
    Border,
    Cells,
    Coarse,
    Layout,
    Part,
    combination,
    components,
)
from jaxfem.linalg.lobpcg.derivatives import Known, solve_for_pairs
from jaxfem.linalg.lobpcg.iteration import Eigenproblem, Preconditioner, Search, find_pairs
from jaxfem.linalg.lobpcg.pencil import (
    Apply,
    Pencil,
    Ritz,
    Rows,
    Shift,
    settled_pairs,
    spectrum_end,
)
from jaxfem.linalg.matrix import LevelEntries, Matrix
from jaxfem.linalg.multigrid.cycle import Multigrid
from jaxfem.linalg.pattern import Pattern, incidence
from jaxfem.linalg.self_adjoint import symmetric_product
from jaxfem.linalg.shift_invert import BlockSolve, Neighbourhood, find_nearby
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.solver import AnySolver, Solver
from jaxfem.linalg.sparse import Origin, SparseMatrix, contents, origin_of
from jaxfem.linalg.split_pattern import SplitPattern, couplings, pattern_on
from jaxfem.linalg.status import Info, Method, Status, Work, amended, first_fault
from jaxfem.linalg.stencil import Stencil, StencilPlan
