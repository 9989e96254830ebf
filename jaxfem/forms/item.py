"""One cell or facet of an integral: its number and its matrix."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, einsum, is_traced, matmul, namespace, total, vary_everywhere
from jaxfem.forms.kernel import Input, Kernel
from jaxfem.spaces import LocalMap, Table, Values, at_each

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
    tables: list[list[Table]]  # For each field, one for each of its spaces.
    known: dict[str, Float[AnyArray, "#point ..."]]

    def read(self, input: Input, local: Given) -> Float[AnyArray, "#point ..."]:
        """An open field is zero."""
        if not input.field:
            return self.known[input.name]
        table, values = self.tables[input.field][input.space], local[input.field]
        if values is None:
            return vary_everywhere(jnp.zeros((1, *input.shape)))
        if input.kind == "grad":
            return table.gradient(values[input.space], self.here.inverse)
        return table.value(values[input.space])

    def integral(self, local: Given) -> Float[Array, ""]:
        arrays = [
            at_each(self.read(input, local), len(self.weights)) for input in self.kernel.inputs
        ]
        return jnp.sum(self.weights * self.here.measure * jax.vmap(self.kernel.__call__)(arrays))

    def basis(self, input: Input) -> Float[AnyArray, "#point node ref"]:
        """What a field's input is made of on the reference cell. A value has one `ref`."""
        table = self.tables[input.field][input.space]
        return table.gradients if input.kind == "grad" else table.values[..., None]


def element_matrix(
    item: Item, local: Given, fields: Sequence[int], shapes: Sequence[Shapes]
) -> Blocks:
    """The sum of Bᵀ D B over the points, with the kernel's derivative D and the reference bases B.

    That differentiates once for each number in a gradient, and not for each unknown of the cell.
    """
    inputs, (trial, test) = item.kernel.inputs, fields
    terms = defaultdict(list)
    for (k, l), D in _tangents(item, local, item.kernel.couplings(test, trial)).items():
        bases = item.basis(inputs[k]), item.basis(inputs[l])
        terms[inputs[k].space, inputs[l].space].append(_summed(D, item.weights, *bases))

    def block(i: int, j: int) -> Array:
        nodes = (item.tables[field][k].values.shape[1] for field, k in ((test, i), (trial, j)))
        size = *nodes, math.prod(shapes[1][i][1:]), math.prod(shapes[0][j][1:])
        return total(terms[i, j]) if terms[i, j] else vary_everywhere(jnp.zeros(size))

    return [[block(i, j) for j in range(len(shapes[0]))] for i in range(len(shapes[1]))]


def flattened(blocks: Blocks) -> Float[Array, "item test trial"]:
    def matrix(K: Array) -> Array:
        return K.swapaxes(2, 3).reshape(len(K), K.shape[1] * K.shape[3], -1)

    return jnp.block([list(map(matrix, row)) for row in blocks])


def _tangents(
    item: Item, local: Given, pairs: list[tuple[int, int]]
) -> dict[tuple[int, int], Float[Array, "#point test_component ref trial_component ref"]]:
    """For each pair of inputs, the kernel's second derivative, times the measure."""
    kernel, inputs, ref = item.kernel, item.kernel.inputs, item.here.inverse.shape[1]

    def zeros(side: int) -> dict[int, Array]:
        def like(input: Input) -> Array:
            if input.kind == "grad":
                return jnp.zeros((math.prod(input.shape[:-1]), ref))
            return jnp.zeros((math.prod(input.shape), 1))

        return vary_everywhere({pair[side]: like(inputs[pair[side]]) for pair in pairs})

    def at_point(inverse: Array, measure: Array, *arrays: Array) -> dict[tuple[int, int], Array]:
        def density(test: dict[int, Array], trial: dict[int, Array]) -> Array:
            moved = list(arrays)
            for k, change in (test | trial).items():
                change = matmul(change, inverse) if inputs[k].kind == "grad" else change
                moved[k] += change.reshape(inputs[k].shape)
            return measure * kernel(moved)

        second = jax.jacfwd(jax.grad(density), 1)(zeros(0), zeros(1))
        return {(k, l): second[k][l] for k, l in pairs}

    if not pairs:
        return {}
    read = [item.read(input, local) for input in inputs]
    arrays = [x if kernel.reads(k) else x[:1] for k, x in enumerate(read)]
    arrays = [item.here.inverse, item.here.measure, *arrays]
    if all(len(x) == 1 for x in arrays):  # It is the same at every point.
        return jax.tree.map(lambda D: D[None], at_point(*(jnp.asarray(x[0]) for x in arrays)))
    axes = [0 if len(x) > 1 else None for x in arrays]
    return jax.vmap(at_point, axes)(*(jnp.asarray(x if len(x) > 1 else x[0]) for x in arrays))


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
