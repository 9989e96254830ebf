"""Conditions on a solve's input. CG can converge on a problem that is not well posed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfem.core import Flag, SolveError, all_true, compiled, concrete, is_complex, small
from jaxfem.forms import Integral
from jaxfem.spaces import Samples
from jaxfem.systems.failure import offender


class Check(NamedTuple):
    holds: Flag
    message: Callable[[], str]  # Only made if the check is known to fail.


def verify(checks: Sequence[Check], full_output: bool) -> Flag:
    """Whether all hold. One that is known not to raises, before any work is spent."""
    valid: Flag = np.True_
    for holds, message in checks:
        known = concrete(holds)
        if known is not None and not known and not full_output:
            raise SolveError(message())
        valid = valid & holds
    return valid


def sign_check(integral: Integral, name: str, strictly: bool, message: str) -> Check:
    """That a coefficient is finite and positive. The message is given `kind` and `found`."""
    samples = integral.coefficients[name]
    good, holds = _positive(samples, strictly)
    kind = "positive definite" if samples.ndim == 4 else "positive"
    kind = "nonzero" if is_complex(samples) else kind
    return Check(holds, lambda: message.format(kind=kind, found=offender(integral, name, ~good)))


@compiled
def _positive(
    samples: Samples, strictly: bool
) -> tuple[Bool[Array, "item point"], Bool[Array, ""]]:
    if is_complex(samples):  # It has no sign, and the solve finds out if it is singular.
        samples = jnp.abs(samples).reshape(*samples.shape[:2], -1).sum(2)
    if samples.ndim == 4:
        S = (samples + samples.mT) / jnp.abs(samples).max((2, 3), keepdims=True)
        minors = [small.determinant(S[..., :k, :k]) for k in range(1, S.shape[-1] + 1)]
        good = (jnp.stack(minors) > 0).all(0)
    else:
        values = samples.reshape(samples.shape[:2])
        good = jnp.isfinite(values) & (values > 0 if strictly else values >= 0)
    return good, all_true(good)
