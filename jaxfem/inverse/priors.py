"""A pytree of priors, as operators on the flat vector of parameters."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from jaxfem.core import replace
from jaxfem.inverse.gaussian_field import GaussianField, check_belongs
from jaxfem.inverse.matern import Matern
from jaxfem.inverse.parameters import Flat, Parameters, branches
from jaxfem.inverse.white_noise import Dofs
from jaxfem.spaces import Function


class Priors(eqx.Module):
    """The parameters are mean + A⁻¹ (gain · B white), with symmetric A and B for each field.

    Where there is no prior these are the identity, the mean is zero and the gain is one.
    """

    mean: Flat
    gain: Flat
    stds: Flat
    operators: list[Matern]
    spans: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @staticmethod
    def of(prior: PyTree, parameters: Parameters) -> "Priors":
        mean, gain = jnp.zeros_like(parameters.flat), jnp.ones_like(parameters.flat)
        stds, operators, spans = gain, [], []
        for (place, _), field in zip(parameters.parts(), _one_for_each_part(prior, parameters)):
            if field is not None:
                mean = mean.at[place].set(field.mean.values.ravel().astype(mean.dtype))
                load = field._std * field._operator.unit_load
                gain = gain.at[place].set(load.astype(gain.dtype))
                stds = stds.at[place].set(field._std.astype(stds.dtype))
                operators.append(field._operator)
                spans.append((place.start, place.stop))
        return Priors(mean, gain, stds, operators, tuple(spans))

    @property
    def covered(self) -> Bool[np.ndarray, " parameter"]:
        """Which parameters have a prior."""
        mask = np.zeros(self.mean.shape[-1], bool)
        for start, stop in self.spans:
            mask[start:stop] = True
        return mask

    def apply(self, x: Flat) -> Flat:
        return self._blockwise(Matern.apply, x)

    def solve(self, x: Flat) -> Flat:
        return self._blockwise(Matern.solve, x)

    def blend(self, x: Flat) -> Flat:
        return self._blockwise(lambda field, white: field.noise.blend(white), x)

    def unblend(self, x: Flat) -> Flat:
        return self._blockwise(lambda field, blended: field.noise.unblend(blended), x)

    def with_springs(self, springs: Flat) -> "Priors":
        """With these added to the diagonals of the fields' operators."""
        pairs = zip(self.operators, self.spans)
        return replace(self, operators=[A.with_springs(springs[a:b]) for A, (a, b) in pairs])

    def _blockwise(self, action: Callable[[Matern, Dofs], Dofs], x: Flat) -> Flat:
        for operator, (start, stop) in zip(self.operators, self.spans):
            x = x.at[start:stop].set(action(operator, x[start:stop]).astype(x.dtype))
        return x


def _one_for_each_part(prior: PyTree, parameters: Parameters) -> list[GaussianField | None]:
    def is_leaf(node: PyTree) -> bool:
        return node is None or isinstance(node, GaussianField | Function)

    entries = jax.tree.leaves_with_path(prior, is_leaf)
    for path, entry in entries:
        if not isinstance(entry, GaussianField | None):
            raise TypeError(
                f"prior{jax.tree_util.keystr(path)} must be a fem.GaussianField or None, but is "
                f"{entry!r:.80}."
            )
    try:
        matched = branches(prior, parameters.free, is_leaf)
    except ValueError as error:
        raise ValueError(
            f"prior must be shaped like the parameters, with None for one that has none: {error}"
        ) from None
    found: list[GaussianField | None] = []
    for (path, entry), branch in zip(entries, matched):
        name = f"params{jax.tree_util.keystr(path)}"
        if entry is not None and not isinstance(branch, Function):
            raise TypeError(
                f"{name} has a GaussianField as its prior, so it must be a Function such as "
                f"prior.mean, but is {branch!r:.80}."
            )
        if entry is not None:
            check_belongs(branch, entry, name)
        found += [entry] * len(jax.tree.leaves(branch))
    return found
