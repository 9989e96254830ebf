"""The keywords that the solves share, which keep their overloads short."""

from typing import TypedDict, TypeVar

from jaxfem.linalg import AnySolver
from jaxfem.spaces import Function
from jaxfem.systems import Dirichlet

# A Function, or a tuple of them for a mixed problem.
U = TypeVar("U", Function, tuple[Function, ...])


class Options(TypedDict, total=False):
    solver: AnySolver | None
    dirichlet: Dirichlet
