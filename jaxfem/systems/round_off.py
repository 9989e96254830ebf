"""The round-off of the terms that cancel in a residual, as an error in each space.

An answer of zero has no size to compare an error with. Its equations still have terms, such as a
prestress, or the identity in I + ∇u. Their sizes, over the stiffness that a probe meets, say how
large a field their rounding could cause.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import Step, epsilon, is_float, safe_divide, scattered, vary_alike
from jaxfem.forms import Integral, Kernel
from jaxfem.spaces import Values
from jaxfem.systems.residual import Integrated, Residual

_ULPS = 10  # By which an integrand's operations may miss.
# A term that is left when those have cancelled also cancels between cells, and on a regular mesh
# with the same error at every node. That weighs so many times as much.
_ASSEMBLED = 30


class _Magnitude(Kernel):
    """The size of what an integrand adds up, by moving one operand of each sum."""

    def __call__(self, arrays: Sequence[Array]) -> Float[Array, ""]:
        def perturbed(share: Array) -> Array:
            def rule(step: Step, a: Array, b: Array) -> list[Array] | None:
                if not is_float(a):
                    return None
                noise = np.random.default_rng(step.outputs[0]).uniform(0.5, 1.5, np.shape(a))
                return step.apply(*vary_alike([a * (1 + share * noise).astype(a.dtype), b]))

            return self.evaluate(arrays, dict.fromkeys(("add", "sub"), rule))

        net, change = jax.jvp(perturbed, (jnp.zeros(()),), (jnp.ones(()),))
        return _ASSEMBLED * jnp.abs(net) + jnp.abs(change)


def round_off(residual: Residual, u: Values, tilt: Values) -> Float[Array, " space"]:
    """`tilt` is a smooth probe. Where inertia resists that far more, a rough one is tried too."""
    summands, count = residual.integrated, len(u)
    # A support only stiffens the probe, which does not heed it.
    resisting = [own for own in summands if own.integral.cell_map.sides is None and own.shares]
    probes = 1 + any(own.rate for own in summands)

    def sizes(integral: Integral, own: Integrated, u: Values, test: Values) -> Array:
        return integral.numbers([own.argument(u), test])

    def measure(choice: Array) -> Array:
        is_rough, *spaces = choice

        def probe(chosen: Array) -> Values:
            shapes = (jnp.where(is_rough, scattered(x.shape), x) for x in tilt)
            return vary_alike(tuple((chosen == k) * x for k, x in enumerate(shapes)), u)

        test, trial = map(probe, spaces)

        def stiffness(own: Integrated) -> Array:
            return jax.jvp(lambda u: sizes(own.integral, own, u, test), (u,), (trial,))[1]

        terms = [sizes(_magnitudes(own.integral), own, u, test) for own in summands]
        parts = terms, list(map(stiffness, resisting))
        return jnp.stack([sum((jnp.abs(x).sum() for x in own), jnp.zeros(())) for own in parts])

    choices = np.array(list(itertools.product(range(probes), range(count), range(count))))
    terms, stiffness = lax.map(measure, choices).T.reshape(2, probes, count, count)
    ratios = jnp.nan_to_num(safe_divide(terms, stiffness), posinf=0)
    # A multiplier has no stiffness of its own, and is set by another space's equation.
    own, has_own = (jnp.diagonal(x, axis1=1, axis2=2) for x in (ratios, stiffness > 0))
    return _ULPS * epsilon() * jnp.where(has_own, own, ratios.max(1)).max(0)


def _magnitudes(integral: Integral) -> Integral:
    return integral._replace(kernel=_Magnitude(integral.kernel.staged, integral.kernel.inputs))
