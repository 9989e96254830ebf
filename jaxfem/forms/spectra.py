"""Derivatives of eigenvectors and singular vectors where values repeat.

A stress from principal stretches is smooth at rest and in uniaxial tension, but JAX finds its
derivative by dividing by the gaps between the stretches. These rules take that derivative at a
matrix whose values are moved √ε apart, which is right to about √ε. The next derivative has no
correct digit there, and is NaN.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfem.core import Program, Rules, Step, epsilon, matmul, nan_unless, sealed

Square = Float[Array, "... n n"]
Spectrum = Float[Array, "... n"]


def spectral_rules(program: Program) -> Rules:
    """Rules for the decompositions whose vectors the program uses. Values alone need none."""
    rules = {"eigh": _eigh, "svd": _svd}
    vectors = {"eigh": slice(0, 1), "svd": slice(1, None)}
    return {
        name: rules[name]
        for step in program.steps
        if (name := step.primitive.name) in rules
        and program.live.intersection(step.outputs[vectors[name]])
    }


def _eigh(step: Step, A: Square) -> Sequence[Array] | None:
    def parting(V: Square, values: Spectrum) -> Square:
        return matmul(V * _moves(values)[..., None, :], V.mT)

    return _with_gaps(step, A, parting)


def _svd(step: Step, A: Square) -> Sequence[Array] | None:
    def parting(values: Spectrum, U: Square, Vt: Square) -> Square:
        return matmul(U * _moves(values[..., ::-1])[..., None, ::-1], Vt)

    return _with_gaps(step, A, parting) if len(step.outputs) == 3 else None


def _moves(values: Spectrum) -> Spectrum:
    """What to add to rising values, so that no two are closer than √ε of the largest."""
    size = jnp.abs(values).max(-1, keepdims=True)
    least = epsilon() ** 0.5 * jnp.where(size > 0, size, epsilon() ** 0.5)
    lacking = jnp.maximum(least - jnp.diff(values), 0)
    return jnp.cumsum(jnp.concatenate([0 * size, lacking], axis=-1), axis=-1)


def _with_gaps(step: Step, A: Square, parting: Callable[..., Square]) -> Sequence[Array] | None:
    if A.shape[-1] != A.shape[-2] or jnp.iscomplexobj(A) or step.params.get("subset_by_index"):
        return None
    decompose = jax.custom_jvp(lambda A: step.apply(A))

    @decompose.defjvp
    def derivative(
        primals: tuple[Square], tangents: tuple[Square]
    ) -> tuple[list[Array], list[Array]]:
        change = parting(*step.apply(lax.stop_gradient(primals[0])))
        parted = _smooth_only_if(primals[0] + change, ~change.any())
        return jax.jvp(step.apply, (parted,), tangents)

    return sealed(decompose, [A])


@jax.custom_jvp
def _smooth_only_if(A: Square, smooth: Bool[Array, ""]) -> Square:
    return A


_smooth_only_if.defjvps(lambda dA, _, A, smooth: nan_unless(dA, smooth), None)
