"""That processes have the same numbers. JAX takes that on trust for whatever is not split."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core.arrays import AnyArray, concrete, epsilon, is_traced, namespace, total
from jaxfem.core.compilation import compiled
from jaxfem.core.failures import nan_unless
from jaxfem.core.team import ALONE, Team
from jaxfem.core.trees import stop_gradient

T = TypeVar("T")

_ADVICE = "Each must run the same program on the same numbers, so seed whatever is random."


def if_agreed(team: Team, result: T, numbers: object, what: str) -> T:
    """`result`, if all processes have these numbers. If not, a `ValueError` or, traced, NaN."""
    if not team.spans_processes:
        return result
    leaves = [x for x in jax.tree.leaves(numbers) if isinstance(x, AnyArray | np.generic | float)]
    leaves = [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    known = list(map(concrete, leaves))
    if any(x is None for x in known):
        return nan_unless(result, _are_alike(team, stop_gradient(list(map(jnp.asarray, leaves)))))
    if np.ptp(team.pooled(np.array([_fingerprint(known)], float))) > epsilon() ** 0.5:
        raise ValueError(f"{what} differ between the processes. {_ADVICE}")
    return result


def _fingerprint(arrays: list) -> Float[AnyArray, ""]:
    """It changes by about as much as any array does relatively, in whatever units."""
    xp = namespace(arrays)

    def of_array(k: int, x: AnyArray) -> AnyArray:
        x = xp.nan_to_num(xp.ravel(x).real + xp.ravel(x).imag / 3, posinf=0, neginf=0)
        size = xp.abs(x).sum()
        size = xp.where(size > 0, size, np.pi)
        return (xp.log(size) + xp.sum(x * xp.cos(1 + xp.arange(x.size) % 1009)) / size) / (
            1 + k / 7
        )

    return total([xp.zeros(()), *map(of_array, range(len(arrays)), arrays)])


@compiled
def _are_alike(team: Team, arrays: list[Array]) -> Array:
    own = jnp.asarray(_fingerprint(arrays))
    return jnp.ptp(team.each(lambda: own[None])()) <= epsilon() ** 0.5


def team_of(x: Array) -> Team:
    """The devices of all the processes that each hold the whole of x. `ALONE` if only one does."""
    if is_traced(x) or x.is_fully_addressable or not x.is_fully_replicated:
        return ALONE
    return Team(sorted(x.sharding.device_set, key=lambda device: device.id))


def first_copy(x: Array, what: str | None = None) -> np.ndarray:
    """The first process's, so that all take the same branches though their rounding differs.

    If it has a name, copies that differ by more than rounding are a `ValueError`.
    """
    copies = team_of(x).pooled(np.asarray(x, float)[None])
    sizes = np.abs(copies).reshape(len(copies), -1).sum(1)
    if what and not np.allclose(sizes, sizes[0], np.finfo(x.dtype).eps ** 0.5, 0, equal_nan=True):
        raise ValueError(f"{what} differs between the processes: its sizes are {sizes}. {_ADVICE}")
    return copies[0]
