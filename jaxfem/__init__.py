"""Differentiable finite elements in pure-functional JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfem.core.errors import MeshError, SolveError
from jaxfem.forms.assemble import assemble
from jaxfem.forms.form import ds, dx
from jaxfem.forms.integrals import errornorm, integrate
from jaxfem.inverse.fit import fit
from jaxfem.inverse.posterior import laplace_posterior
from jaxfem.inverse.regularisers import tikhonov, total_variation
from jaxfem.inverse.taylor import taylor_test
from jaxfem.io.read import from_meshio, read_mesh
from jaxfem.io.write import write
from jaxfem.linalg.direct import Direct
from jaxfem.linalg.krylov import CG, GMRES, BiCGStab
from jaxfem.linalg.multigrid import Jacobi, Multigrid
from jaxfem.mesh.generators import box, disk, interval, rectangle, unit_cube, unit_square
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.places import BOUNDARY
from jaxfem.problems.derived import flux, project, reaction
from jaxfem.problems.eigen import eigenpairs
from jaxfem.problems.linear import solve
from jaxfem.problems.nonlinear import minimize, solve_nonlinear
from jaxfem.problems.poisson import poisson_forms, solve_poisson
from jaxfem.problems.transient import solve_transient
from jaxfem.reference.cells import ReferenceCell
from jaxfem.reference.elements import DiscontinuousElement, FiniteElement, LagrangeElement
from jaxfem.reference.polynomials import vandermonde_matrix
from jaxfem.reference.quadrature import quadrature
from jaxfem.spaces.function import Function, per_cell
from jaxfem.spaces.interpolation import interpolate
from jaxfem.spaces.space import FunctionSpace

if TYPE_CHECKING:
    from jaxfem import plot as plot

__all__ = [
    "BOUNDARY",
    "CG",
    "GMRES",
    "BiCGStab",
    "Direct",
    "DiscontinuousElement",
    "FiniteElement",
    "Function",
    "FunctionSpace",
    "Jacobi",
    "LagrangeElement",
    "Mesh",
    "MeshError",
    "Multigrid",
    "ReferenceCell",
    "SolveError",
    "assemble",
    "box",
    "disk",
    "ds",
    "dx",
    "eigenpairs",
    "errornorm",
    "fit",
    "flux",
    "from_meshio",
    "integrate",
    "interpolate",
    "interval",
    "laplace_posterior",
    "minimize",
    "per_cell",
    "poisson_forms",
    "project",
    "quadrature",
    "reaction",
    "read_mesh",
    "rectangle",
    "solve",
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


def __getattr__(name: str) -> Any:
    if name == "plot":  # matplotlib loads only when it is first needed.
        return importlib.import_module("jaxfem.plot")
    raise AttributeError(f"module 'jaxfem' has no attribute {name!r}")
