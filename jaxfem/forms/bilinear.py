"""What the matrix of some integrals is sure to be like, whatever their coefficients come to."""

import contextlib
import math
import random
from collections import defaultdict
from collections.abc import Hashable, Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Bool

from jaxfem.core import (
    Unsuitable,
    concrete,
    digest,
    epsilon,
    is_traced,
    random_fractions,
    run_exactly,
)
from jaxfem.forms.degrees import CONSTANT, LINEAR, ZERO, Degrees
from jaxfem.forms.integral import Integral
from jaxfem.forms.kernel import Input, Kernel
from jaxfem.forms.sparsity import Link, Links
from jaxfem.spaces import Samples


def is_symmetric(integrals: Sequence[Integral]) -> bool:
    """Whether the trial and the test field can be exchanged. It may miss that, but never errs."""
    differences: dict[Hashable, Fraction] = defaultdict(Fraction)
    for seed, integral in enumerate(i for i in integrals if len(i.bases) == 2):
        try:
            one, other = (_sample(integral, seed, exchanged) for exchanged in (False, True))
        except Unsuitable:
            return False
        # Terms on the same points may make up for each other. A factor of zero is but one value.
        weight = None if is_traced(integral.weights) else float(integral.weights[0])
        known = weight and math.isfinite(weight) and integral.region.spots is None
        place = (integral.region.patch, digest(integral.region.X)) if known else seed
        differences[place] += Fraction(weight if weight and known else 1) * (one - other)
    return not any(differences.values())


def acts_like_a_mass(integral: Integral) -> bool:
    """Whether it is sure to read no gradient, and to couple each component to itself alone."""
    kernel, source = integral.kernel, random.Random(0)
    if kernel.uses(lambda input: input.order > 0) or integral.region.beyond is not None:
        return False
    fields = {k for k, input in enumerate(kernel.inputs) if input.field}

    def coupling(trial: Input, component: tuple[int, ...]) -> Fraction:
        """Of one component of the trial field to all the others of the test field."""

        def value(input: Input) -> np.ndarray:
            chosen = np.zeros(input.shape, bool)
            if input.kind == "value" and input.space == trial.space:
                chosen[component] = True
            kept = {-2: chosen, -1: ~chosen}.get(input.field, True)
            return np.asarray(random_fractions(input.shape, source, input.is_complex) * kept)

        (result,) = run_exactly(kernel.staged, list(map(value, kernel.inputs)), fields, source)
        assert result is not None
        return result.item()

    trials = [input for input in kernel.inputs if (input.field, input.kind) == (-2, "value")]
    components = [(trial, index) for trial in trials for index in np.ndindex(trial.shape)]
    with contextlib.suppress(Unsuitable):
        return len(components) == 1 or not any(coupling(*own) for own in components)
    return False


def links_of(
    integrals: Sequence[Integral], fields: Sequence[int] = (-2, -1), square: bool = True
) -> Links:
    """Where the (trial, test) fields are coupled across facets. If `square`, that is both ways."""
    links = {
        Link(v.space, u.space, integral.region.patch)
        for integral in integrals
        if integral.region.beyond is not None and len(integral.bases) >= -fields[0]
        for pair in integral.kernel.couplings(*reversed(fields))
        for v, u in [(integral.kernel.inputs[k] for k in pair)]
        if v.side != u.side
    }
    return frozenset(links | {link.T for link in links if square})


def own_orders(integrals: Sequence[Integral], count: int) -> list[int]:
    """For each space, its diagonal block's `Part.order`."""
    kernels = [_tangent(integral.kernel) for integral in integrals if len(integral.bases) == 2]

    def has_terms(space: int, order: int) -> bool:
        def degree(input: Input) -> Degrees:
            own = input.space == space and input.order >= order
            return ZERO if input.field in (-2, -1) and not own else CONSTANT

        return any(kernel.degree(degree) != ZERO for kernel in kernels)

    return [next((2 * n for n in (2, 1, 0) if has_terms(k, n)), -1) for k in range(count)]


def coupled_spaces(integrals: Sequence[Integral], count: int) -> Bool[np.ndarray, "test trial"]:
    """Which blocks of the Jacobian have any terms."""
    kernels = [_tangent(integral.kernel) for integral in integrals if len(integral.bases) == 2]

    def has_terms(test: int, trial: int) -> bool:
        def degree(input: Input) -> Degrees:
            is_other = {-1: test, -2: trial}.get(input.field, input.space) != input.space
            return ZERO if is_other else CONSTANT

        return any(kernel.degree(degree) != ZERO for kernel in kernels)

    return np.array([[has_terms(i, j) for j in range(count)] for i in range(count)])


def _tangent(kernel: Kernel) -> Kernel:
    """A kernel that is linear in each of its last two fields, and has the same Jacobian."""
    return kernel if kernel.degree_in(lambda i: i.field == -2) == LINEAR else kernel.variation()


def _sample(integral: Integral, seed: int, exchanged: bool) -> Fraction:
    """The tangent for two random fields, which are the same in every integral."""
    kernel, source = _tangent(integral.kernel), random.Random(seed)

    def value(input: Input) -> np.ndarray:
        if input.field in (-2, -1):
            name = f"{(input.field == -1) == exchanged} {input.space} {input.side} {input.kind}"
            return random_fractions(input.shape, random.Random(name))
        numbers = random_fractions(input.shape, source, input.is_complex)
        if input.kind == "coefficient" and _has_major_symmetry(
            integral.coefficients.get(input.name)
        ):
            square = numbers.reshape(math.isqrt(numbers.size), -1)
            return (square + square.T).reshape(input.shape)
        return numbers

    fields = {k for k, input in enumerate(kernel.inputs) if input.field in (-2, -1)}
    (result,) = run_exactly(kernel.staged, list(map(value, kernel.inputs)), fields, source)
    assert result is not None
    return result.item()


def _has_major_symmetry(samples: Samples | None) -> bool:
    """Whether a tensor is known to equal its transpose, to rounding."""
    shape = () if samples is None else samples.shape[2:]
    half = shape[: len(shape) // 2]
    if samples is None or not half or shape != 2 * half or (known := concrete(samples)) is None:
        return False
    square = known.reshape(-1, math.prod(half), math.prod(half))
    skew, size = (np.abs(x).max((1, 2)) for x in (square - square.mT, square))
    return bool((skew <= 8 * epsilon() * size).all())
