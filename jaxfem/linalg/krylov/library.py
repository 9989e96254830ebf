"""JAX's own `cg`, `bicgstab` and `gmres` as solvers, with our preconditioner.

They do not say how they ended. So they are checked and applied again, as a user's solver is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.sparse import linalg
from jaxtyping import Array

from jaxfem.core import largest, replace, safe_divide, vary_alike, varying_axes
from jaxfem.linalg.accuracy import rtol_or_default
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.multigrid.cycle import Multigrid
from jaxfem.linalg.solver import Inverse, Plan
from jaxfem.linalg.status import Method

_FUNCTIONS: dict[Method, Callable[..., tuple[Vector, object]]] = {
    Method.CG: linalg.cg,
    Method.BICGSTAB: linalg.bicgstab,
    Method.GMRES: linalg.gmres,
}
_SHORT = {"maxiter": 3000}
_RESTARTED = {"maxiter": 10, "restart": 40, "solve_method": "incremental"}


def library_plan(solver: object, layout: Layout) -> Plan | None:
    """None unless it is one of the three, or a `functools.partial` of one."""
    function, given = solver, {}
    if isinstance(solver, functools.partial):
        function, given = solver.func, solver.keywords
    if (method := next((k for k, own in _FUNCTIONS.items() if own is function), None)) is None:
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
    return _LibraryPlan(method, cycle, _Settings(tuple((defaults | given).items())))


class _Settings(eqx.Module):
    options: tuple[tuple[str, object], ...] = eqx.field(static=True)


class _LibraryPlan(NamedTuple):
    method: Method
    preconditioner: Plan
    settings: _Settings

    @property
    def needs_coarse(self) -> bool:
        return self.preconditioner.needs_coarse

    def prepare(self, A: Matrix) -> Inverse:
        return _LibraryInverse(self.method, self.settings, A, self.preconditioner.prepare(A))


class _LibraryInverse(Inverse):
    method: Method = eqx.field(static=True)
    settings: _Settings
    A: Matrix
    preconditioner: Inverse

    def __call__(self, b: Vector) -> Vector:
        """All is scaled to about one, since `gmres` compares a preconditioned residual with b."""
        units = self.A.units
        size = largest(units * b)
        load = vary_alike(safe_divide(units * b, size), self.A)
        gain = largest(self.preconditioner(load / units) / units)
        if self.method != Method.CG and varying_axes(load):
            name = self.method.name.lower()
            raise TypeError(
                f"JAX's {name} fails the check of shard_map. Use fem.BiCGStab() or fem.GMRES(), "
                "or give shard_map check_vma=False."
            )
        options = dict(self.settings.options)
        # Under `shard_map`, the `cg` of JAX 0.12 fails unless its tolerances vary too.
        tol, atol = vary_alike((jnp.asarray(options["tol"], load.dtype), 0 * size), load)
        y, _ = _FUNCTIONS[self.method](
            lambda y: units * (self.A @ (units * y)),
            load,
            0 * load,
            M=lambda r: safe_divide(self.preconditioner(r / units) / units, gain),
            **options | {"tol": tol, "atol": atol},
        )
        return jnp.where(size == 0, 0, size * units * y)

    def transposed(self) -> Inverse:
        return replace(self, A=self.A.T, preconditioner=self.preconditioner.transposed())

    @property
    def found_null_vector(self) -> Array | bool:
        return self.preconditioner.found_null_vector
