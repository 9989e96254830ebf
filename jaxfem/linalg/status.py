"""How a solve ended."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core import Flag, concrete, one_line


class Status(enum.IntEnum):
    CONVERGED = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    SINGULAR = 3
    BAD_INPUT = 4
    DIVERGED = 5
    UNBALANCED = 6
    NOT_A_NULLSPACE = 7
    IMPRECISE = 8


class Info(NamedTuple):
    """How a solve ended: a named tuple of `converged`, `residual` and `status`.

    `residual` is the true relative residual. `status` is 0 exactly when `converged`.
    """

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]

    def __repr__(self) -> str:
        status, residual = concrete(self.status), concrete(self.residual)
        if status is None or residual is None or status.dtype.kind != "i":
            return f"<Info of {one_line(self.status)}>"
        if status.ndim:
            return f"<Info: {np.sum(status == Status.CONVERGED)} of {status.size} converged>"
        name = Status(int(status)).name.lower().replace("_", " ")
        return f"<Info: {name} (status {status}), relative residual {residual:.1e}>"


def amended(info: Info, *cases: tuple[Flag, Status | Array]) -> Info:
    """`info`, unless one of the cases holds."""
    return first_fault(info.residual, *cases, (~info.converged, info.status))


def first_fault(residual: Array, *cases: tuple[Flag, Status | Array]) -> Info:
    """The status of the first case that holds, or success if none does."""
    status = jnp.int32(Status.CONVERGED)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return Info(status == Status.CONVERGED, residual, status)
