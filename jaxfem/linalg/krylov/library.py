"""JAX's own `cg`, `bicgstab` and `gmres`, with our preconditioner.

They do not say how they ended. So one that a user names is applied again until its residual is
small, as a user's own solver is.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.sparse import linalg
from jaxtyping import Array

from jaxfem.core import Room, largest, replace, safe_divide, vary_alike, varying_axes
from jaxfem.linalg.accuracy import rtol_or_default
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.multigrid.cycle import Multigrid
from jaxfem.linalg.solver import Inverse, Plan
from jaxfem.linalg.status import Method

_METHODS = {linalg.cg: Method.CG, linalg.bicgstab: Method.BICGSTAB, linalg.gmres: Method.GMRES}
_Options = tuple[tuple[str, object], ...]
_SHORT = {"maxiter": 3000}
_RESTARTED = {"maxiter": 10, "restart": 40, "solve_method": "incremental"}


def by_library(method: Method, A: Matrix, M: Operator, b: Vector, **options: object) -> Vector:
    """All is scaled to about one. `gmres` even compares a preconditioned residual with b."""
    # That costs passes over memory, and only keeps CG from overflowing float32.
    units = 1.0 if method == Method.CG and A.dtype == jnp.float64 else A.units
    size = largest(units * b)
    load = vary_alike(safe_divide(units * b, size), A)
    if method != Method.CG and varying_axes(load):
        raise TypeError(
            f"JAX's {method.name.lower()} fails the check of shard_map. Use fem.BiCGStab() or "
            "fem.GMRES(), or give shard_map check_vma=False."
        )
    gain = largest(M(load / units) / units) if method == Method.GMRES else 1
    # Under `shard_map`, the `cg` of JAX 0.12 fails unless its tolerances vary too.
    tol, atol = vary_alike((jnp.asarray(options["tol"], load.dtype), 0 * size), load)
    y, _ = getattr(linalg, method.name.lower())(
        lambda y: units * (A @ (units * y)),
        load,
        0 * load,
        M=lambda r: M(r / units) / (gain * units),
        **options | {"tol": tol, "atol": atol},
    )
    return jnp.where(size == 0, 0, size * units * y)


def library_plan(solver: object, layout: Layout) -> Plan | None:
    """None unless it is one of the three, or a `functools.partial` of one."""
    function, given = solver, {}
    if isinstance(solver, functools.partial):
        function, given = solver.func, solver.keywords
    if (method := next((k for own, k in _METHODS.items() if own is function), None)) is None:
        return None
    defaults = {"tol": float(rtol_or_default(None))} | (
        _RESTARTED if method == Method.GMRES else _SHORT
    )
    if others := given.keys() - defaults.keys():
        raise TypeError(
            f"as a solver, {method.name.lower()} takes {', '.join(defaults)}, but not "
            f"{', '.join(sorted(others))}. For another preconditioner, use fem.CG(), "
            "fem.BiCGStab() or fem.GMRES()."
        )
    cycle = Multigrid()._plan(layout.as_one() if method == Method.CG else layout)
    return _LibraryPlan(method, tuple((defaults | given).items()), cycle)


class _LibraryPlan(eqx.Module):
    method: Method = eqx.field(static=True)
    options: _Options = eqx.field(static=True)
    preconditioner: Plan

    @property
    def needs_coarse(self) -> bool:
        return self.preconditioner.needs_coarse

    def padded(self, room: Room) -> "_LibraryPlan":
        return replace(self, preconditioner=room.fill(self.preconditioner))

    def prepare(self, A: Matrix) -> Inverse:
        return _LibraryInverse(self.method, self.options, A, self.preconditioner.prepare(A))


class _LibraryInverse(Inverse):
    method: Method = eqx.field(static=True)
    options: _Options = eqx.field(static=True)
    A: Matrix
    preconditioner: Inverse

    def __call__(self, b: Vector) -> Vector:
        return by_library(self.method, self.A, self.preconditioner, b, **dict(self.options))

    def transposed(self) -> Inverse:
        return replace(self, A=self.A.T, preconditioner=self.preconditioner.transposed())

    @property
    def found_null_vector(self) -> Array | bool:
        return self.preconditioner.found_null_vector
