"""The arguments that all problems in time share."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, as_float, concrete


def scheme_name(given: str, known: Sequence[str]) -> str:
    if (name := str(given).lower().replace("-", "_").replace(" ", "_")) not in known:
        raise ValueError(f"scheme must be one of {', '.join(known)}, but is {given!r}.")
    return name


def checked_times(given: ArrayLike) -> Float[AnyArray, " time"]:
    times = as_float(given, "times")
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must be a list of one or more times, but has shape {times.shape}.")
    known = concrete(times)
    if known is not None and not (np.isfinite(known).all() and (np.diff(known) > 0).all()):
        raise ValueError("times must be finite and strictly increasing.")
    return times
