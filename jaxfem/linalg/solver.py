"""The seam that every solver and preconditioner is built on.

A `Solver` is what users name. Its `Plan` holds the work on the pattern, which is done once on the
host. A plan is a solver too, whose `prepare` does the work on the values and gives an `Inverse`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, cast, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import epsilon, norm, while_loop
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.status import Method

_MOST_SWEEPS = 200


@runtime_checkable
class Solver(Protocol):
    """The protocol of whatever is given as `solver=` or `preconditioner=`.

    Any object with this method will do. jaxfem prepares `A.T` where it needs to, checks and refines
    the answer, and supplies the derivatives. `solver=` also takes `cg`, `bicgstab` and `gmres` of
    `jax.scipy.sparse.linalg`.

    Examples:
        >>> class Inverting:
        ...     def prepare(self, A):
        ...         inverse = jnp.linalg.inv(A.todense())
        ...         return lambda b: inverse @ b
        >>> solver = Inverting()
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0, solver=solver)(0.5):.3f}")
        1.000
    """

    def prepare(self, A: Matrix, /) -> Operator:
        """Do the work on the matrix. JAX traces this, and the function that it returns.

        Args:
            A: The matrix of the unknowns.

        Returns:
            A function from b to x, on flat vectors.
        """
        ...


# The functions are `cg`, `bicgstab` and `gmres` of `jax.scipy.sparse.linalg`.
AnySolver = Solver | Callable[..., tuple[Array, object]]


class Attempt(NamedTuple):
    x: Vector
    reached: Array  # Whether its own residual met the tolerance.
    exhausted: Array  # Whether it ran out of steps first.
    doubtful: Array  # Whether the matrix is singular to within rounding.
    iterations: Array

    @staticmethod
    def directly(x: Vector, doubtful: Array) -> "Attempt":
        return Attempt(
            x,
            reached=jnp.array(True),
            exhausted=jnp.array(False),
            doubtful=doubtful,
            iterations=jnp.int32(1),
        )


class Inverse(eqx.Module):
    """A prepared solver: the function from b to x, as a pytree."""

    @abstractmethod
    def __call__(self, b: Vector) -> Vector: ...

    @abstractmethod
    def transposed(self) -> "Inverse":
        """The inverse of Aᵀ, from the work that is already done."""

    @property
    def sees_smooth_errors(self) -> bool:
        """Whether one application is known to find the smooth part of an error."""
        return False

    def smooth_error(self, slack: Vector) -> Vector:
        """If it `sees_smooth_errors`, that which a residual of these magnitudes can cause."""
        return self(slack)

    @property
    def weights(self) -> Vector | None:
        """Where equations differ in their units, the weights under which to measure a residual."""
        return None

    @property
    def doubt(self) -> Array | None:
        """Whether a factorisation found its matrix singular to rounding. None for any other."""
        return None

    @property
    def found_null_vector(self) -> Array | bool:
        """Whether preparing a preconditioner showed that the matrix is singular."""
        return False

    def error_bound(self, slack: Vector) -> Vector | None:
        """Generously, the error that a residual of these magnitudes can cause, if that is known."""
        return None

    def attempt(self, A: Matrix, product: Operator, b: Vector, tolerance: Array) -> Attempt:
        """Solve to a relative tolerance. `product` is A's own, or the form's.

        An inverse of unknown quality is applied again for as long as the residual falls.
        """
        if self.doubt is not None:
            return Attempt.directly(self(b), self.doubt)

        def sweep(last: _Sweep) -> _Sweep:
            x = last.x + self(last.left)
            left, rounding = b - product(x), 10 * epsilon() * norm(A.magnitudes(x))
            reached = norm(left) <= tolerance * norm(b) + rounding
            going = ~reached & (norm(left) < 0.95 * norm(last.left))
            return _Sweep(last.sweeps + 1, x, left, rounding, reached, going)

        size = norm(b)
        start = _Sweep(sweeps=0, x=0 * b, left=b, rounding=size, reached=size == 0, going=size > 0)
        end = while_loop(lambda last: last.going & (last.sweeps < _MOST_SWEEPS), sweep, start)
        return Attempt(end.x, end.reached, ~end.reached, end.rounding > size, jnp.int32(end.sweeps))


class _Sweep(NamedTuple):
    sweeps: Array | int
    x: Vector
    left: Vector
    rounding: Array
    reached: Array
    going: Array


class Plan(Protocol):
    """A solver for the matrices of one layout, as a pytree of arrays."""

    @property
    def needs_coarse(self) -> bool: ...

    @property
    def method(self) -> Method: ...

    def prepare(self, A: Matrix, /) -> Inverse: ...


class BuiltIn(ABC):
    """One of the library's own solvers, which plans for itself."""

    @abstractmethod
    def _plan(self, layout: Layout) -> Plan: ...

    def prepare(self, A: Matrix, /) -> Operator:
        """The function from b to x, for a solver of your own to build on. See `Solver`."""
        if not isinstance(A, Matrix) or A.layout is None:
            raise TypeError(
                f"prepare takes the matrix that a solve hands to its solver, not {A!r:.80}. To "
                "solve a problem with this solver, give it to fem.solve as solver=."
            )
        return self._plan(A.layout).prepare(A)


def check_solver(solver: AnySolver, name: str) -> Solver:
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(f"{name} must be an instance, as in {solver.__name__}(), not the class.")
    if not callable(getattr(solver, "prepare", None)):
        raise TypeError(
            f"{name} must be one such as fem.CG(), fem.Direct() or fem.Multigrid(), or an object "
            f"with a method prepare(A), but is {solver!r:.80}."
        )
    return cast(Solver, solver)
