"""Differentiable finite elements in pure-functional JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxfem.core import MeshError, SolveError
from jaxfem.forms import assemble, derived, dp, dS, ds, dx, errornorm, integrate, jump, mean
from jaxfem.inverse import (
    GaussianField,
    fit,
    invert,
    laplace_posterior,
    taylor_test,
    tikhonov,
    total_variation,
)
from jaxfem.io import from_meshio, read_fields, read_mesh, write
from jaxfem.linalg import CG, GMRES, BiCGStab, Direct, Jacobi, Multigrid, Solver
from jaxfem.mesh import BOUNDARY, Mesh, box, disk, interval, rectangle, unit_cube, unit_square
from jaxfem.problems import (
    eigenpairs,
    factorized,
    flux,
    minimize,
    poisson_forms,
    project,
    reaction,
    smooth,
    solve,
    solve_dynamics,
    solve_nonlinear,
    solve_poisson,
    solve_transient,
)
from jaxfem.reference import (
    DiscontinuousElement,
    FiniteElement,
    LagrangeElement,
    NedelecElement,
    RaviartThomasElement,
    ReferenceCell,
    quadrature,
    vandermonde_matrix,
)
from jaxfem.spaces import (
    ConstantSpace,
    Function,
    FunctionSpace,
    QuadratureSpace,
    cell_size,
    interpolate,
    per_cell,
)

if TYPE_CHECKING:
    from jaxfem import plot as plot

__version__ = "0.1.0"
__all__ = [
    "BOUNDARY",
    "CG",
    "GMRES",
    "BiCGStab",
    "ConstantSpace",
    "Direct",
    "DiscontinuousElement",
    "FiniteElement",
    "Function",
    "FunctionSpace",
    "GaussianField",
    "Jacobi",
    "LagrangeElement",
    "Mesh",
    "MeshError",
    "Multigrid",
    "NedelecElement",
    "QuadratureSpace",
    "RaviartThomasElement",
    "ReferenceCell",
    "SolveError",
    "Solver",
    "assemble",
    "box",
    "cell_size",
    "dS",
    "derived",
    "disk",
    "dp",
    "ds",
    "dx",
    "eigenpairs",
    "errornorm",
    "factorized",
    "fit",
    "flux",
    "from_meshio",
    "integrate",
    "interpolate",
    "interval",
    "invert",
    "jump",
    "laplace_posterior",
    "mean",
    "minimize",
    "per_cell",
    "poisson_forms",
    "project",
    "quadrature",
    "reaction",
    "read_fields",
    "read_mesh",
    "rectangle",
    "smooth",
    "solve",
    "solve_dynamics",
    "solve_nonlinear",
    "solve_poisson",
    "solve_transient",
    "taylor_test",
    "tikhonov",
    "total_variation",
    "unit_cube",
    "unit_square",
    "vandermonde_matrix",
    "write",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # matplotlib loads only when it is first needed.
        return importlib.import_module("jaxfem.plot")
    raise AttributeError(f"module 'jaxfem' has no attribute {name!r}")
