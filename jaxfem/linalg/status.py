"""How a solve ended."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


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
    """`residual` is the true relative residual. `status` is 0 exactly when `converged`."""

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def amended(info: Info, *cases: tuple[Array, Status | Array]) -> Info:
    """`info`, unless one of the cases holds."""
    return outcome(info.residual, *cases, (~info.converged, info.status))


def outcome(residual: Array, *cases: tuple[Array, Status | Array]) -> Info:
    """The status of the first case that holds, or success if none does."""
    status = jnp.int32(Status.CONVERGED)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return Info(status == Status.CONVERGED, residual, status)
