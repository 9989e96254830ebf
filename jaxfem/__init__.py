"""Differentiable finite elements in pure-functional JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfem.core.errors import MeshError, SolveError
from jaxfem.forms.assemble import assemble
from jaxfem.forms.form import ds, dx
from jaxfem.forms.integrals import errornorm, integrate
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
