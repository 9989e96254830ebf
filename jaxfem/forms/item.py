"""One cell or facet of an integral: its number and its matrix."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfem.core import (
    AnyArray,
    einsum,
    float_dtype,
    is_traced,
    namespace,
    rounded_once,
    total,
    vary_everywhere,
)
from jaxfem.forms.kernel import Input, Kernel
from jaxfem.spaces import (
    CellBasis,
    Frame,
    LocalMap,
    Quantity,
    Values,
    at_each,
    over_points,
    pushed,
    quantity_shapes,
)

# For each field of a form: its nodal values or, if it is left open, None. An integral with fewer
# fields takes the last.
Given = Sequence[Values | None]
# Of the values of each space of an open field.
Shapes = Sequence[tuple[int, ...]]
# For each test space and each trial space.
Blocks = list[list[Float[Array, "*item test_node trial_node test_component trial_component"]]]
_PAIRED = 2**18  # The most numbers in a table of the products of two bases.


class Item(NamedTuple):
    kernel: Kernel
    weights: Float[AnyArray, " point"]
    here: LocalMap
    bases: list[list[list[CellBasis]]]  # For each field, each of its spaces, and each cell.
    known: dict[str, Inexact[AnyArray, "#point ..."]]

    def basis(self, input: Input) -> CellBasis:
        return self.bases[input.field][input.space][input.side]

    def read(self, *local: Given) -> list[Inexact[AnyArray, "#point ..."]]:
        """The kernel's inputs. An open field is zero, and so is what the kernel does not read.

        Values come from the first of `local`, and derivatives from the last.
        """

        def of_input(position: int, input: Input) -> AnyArray:
            if not input.field:
                found = self.known[input.name]
                return found if self.kernel.reads(position) else found[:1]
            values = local[-1 if input.order else 0][input.field]
            if values is None or not self.kernel.reads(position):
                return vary_everywhere(np.zeros((1, *input.shape), float_dtype()))
            found = self.basis(input).read(input.kind, values[input.space])
            # A rotation far outweighs a slender body's strain, and cancels only if every use of
            # the gradient sees the same rounding.
            may_rotate = input.kind == "grad" and len(input.shape) > 1
            return rounded_once(found) if may_rotate and found.dtype == np.float32 else found

        return list(itertools.starmap(of_input, enumerate(self.kernel.inputs)))

    def integral(self, *local: Given) -> Inexact[Array, ""]:
        count = len(self.weights)
        reads = [self.kernel.reads(k) for k in range(len(self.kernel.inputs))]
        arrays = [at_each(x, count) if read else x[0] for x, read in zip(self.read(*local), reads)]
        axes = [0 if read else None for read in reads]
        densities = jax.vmap(self.kernel.__call__, (axes,), axis_size=count)(arrays)
        return jnp.sum(self.weights * self.here.measure * densities)


def element_matrix(
    item: Item, local: Given, fields: Sequence[int], shapes: Sequence[Shapes]
) -> Blocks:
    """The sum of Bᵀ D B over the points, with the kernel's derivative D and the reference bases B.

    That differentiates once for each number in a gradient, and not for each unknown of the cell.
    """
    inputs, (trial, test) = item.kernel.inputs, fields
    terms = defaultdict(list)
    for pair, D in _tangents(item, local, item.kernel.couplings(test, trial)).items():
        v, u = (inputs[k] for k in pair)
        references = (item.basis(input).reference(input.kind) for input in (v, u))
        terms[v.space, v.side, u.space, u.side].append(_summed(D, item.weights, *references))

    def block(i: int, j: int) -> Array:
        components = math.prod(shapes[1][i][1:]), math.prod(shapes[0][j][1:])
        trials = list(enumerate(item.bases[trial][j]))
        rows = [
            _joined([_in_cells(terms[i, a, j, b], v, u, components) for b, u in trials], axis=1)
            for a, v in enumerate(item.bases[test][i])
        ]
        return _joined(rows, axis=0)

    return [[block(i, j) for j in range(len(shapes[0]))] for i in range(len(shapes[1]))]


def _in_cells(
    terms: list[Array], test: CellBasis, trial: CellBasis, components: tuple[int, int]
) -> Array:
    """The block between two cells' nodes, in the directions that all cells share."""
    if not terms:
        nodes = (basis.table.values.shape[1] for basis in (test, trial))
        return vary_everywhere(jnp.zeros((*nodes, *components)))
    block = total(terms)
    for axis, basis in enumerate((test, trial)):
        block = block if basis.turn is None else jnp.asarray(basis.turn.T(block, axis))
    return block


def _joined(blocks: list[Array], axis: int) -> Array:
    return jnp.concatenate(blocks, axis) if blocks[1:] else blocks[0]


def flattened(blocks: Blocks) -> Float[Array, "item test trial"]:
    def matrix(K: Array) -> Array:
        return K.swapaxes(2, 3).reshape(len(K), K.shape[1] * K.shape[3], -1)

    return jnp.block([list(map(matrix, row)) for row in blocks])


def _tangents(
    item: Item, local: Given, pairs: list[tuple[int, int]]
) -> dict[tuple[int, int], Float[Array, "#point test_component ref trial_component ref"]]:
    """For each pair of inputs, the kernel's second derivative, times the measure."""
    kernel, inputs = item.kernel, item.kernel.inputs

    def zeros(end: int) -> dict[int, Array]:
        def like(input: Input) -> Array:
            basis = item.basis(input)
            rank = len(
                quantity_shapes(basis.table.mapping, item.here.x.shape[1])[
                    cast(Quantity, input.kind)
                ]
            )
            components = math.prod(input.shape[: len(input.shape) - rank])
            return jnp.zeros((components, basis.reference(input.kind).shape[2]))

        return vary_everywhere({pair[end]: like(inputs[pair[end]]) for pair in pairs})

    def at_point(
        frames: list[Frame], measure: Array, arrays: list[Array]
    ) -> dict[tuple[int, int], Array]:
        def density(test: dict[int, Array], trial: dict[int, Array]) -> Array:
            moved = list(arrays)
            for k, change in (test | trial).items():
                own, mapping = inputs[k], item.basis(inputs[k]).table.mapping
                moved[k] += pushed(mapping, own.kind, change, frames[own.side]).reshape(own.shape)
            return measure * kernel(moved)

        second = jax.jacfwd(jax.grad(density), 1)(zeros(0), zeros(1))
        return {(k, l): second[k][l] for k, l in pairs}

    if not pairs:
        return {}
    return over_points(at_point, item.here.frames, item.here.measure, item.read(local))


def _summed(
    D: Float[Array, "#point i r j s"],
    weights: Float[AnyArray, " point"],
    test: Float[AnyArray, "#point a r"],
    trial: Float[AnyArray, "#point b s"],
) -> Float[Array, "a b i j"]:
    """Where the bases can be multiplied first, all the cells are one matrix product."""
    count = len(weights)
    test, trial = (namespace(x).broadcast_to(x, (count, *x.shape[1:])) for x in (test, trial))
    if len(D) < count:
        return einsum("irjs,rsab->abij", D[0], einsum("q,qar,qbs->rsab", weights, test, trial))
    D = D * weights[:, None, None, None, None]
    if test.size * trial.size <= _PAIRED * count and not is_traced(test):
        return einsum("qirjs,qrsab->abij", D, einsum("qar,qbs->qrsab", test, trial))
    return einsum("qirjb,qar->abij", einsum("qirjs,qbs->qirjb", D, trial), test)
