"""The one assembler: a kernel on a region with its bases.

An element vector is the derivative of one item's integral. A matrix comes from the kernel's own
second derivative at each point.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from jaxfem.core import (
    ABSENT,
    AnyArray,
    Gathered,
    HostOnly,
    Room,
    Staged,
    Team,
    Unpaddable,
    compiled,
    float_dtype,
    is_small,
    map_items,
    padded,
    scatter_sum,
    standard_size,
    tabulated,
    total,
    unbiased_sum,
    vary_everywhere,
)
from jaxfem.forms.form import Term
from jaxfem.forms.item import Blocks, Given, Item, Shapes, element_matrix
from jaxfem.forms.kernel import Kernel
from jaxfem.forms.sparsity import Slots
from jaxfem.spaces import Basis, CellMap, Corners, Region, Samples, Side, Time, Values

T = TypeVar("T")
# The parts of an integral that are split over devices. Each device has all of the others.
_Shares = tuple[CellMap, list[list[Basis]], dict[str, Samples], AnyArray | None]
_Turns = list[list[Array | None]]  # The factors of one item, for each space of each field.


class Items(NamedTuple):
    """What varies from one item of a region to the next."""

    corners: Int[AnyArray, "item node"]
    sides: Int[AnyArray, "item *half"] | None
    nodes: list[list[Int[np.ndarray, "item node"]]]
    turns: list[list[Float[np.ndarray, "item factor node"] | None]]
    coefficients: dict[str, Samples]


class Integral(NamedTuple):
    kernel: Kernel
    weights: Float[AnyArray, " point"]
    cell_map: CellMap
    bases: list[list[Basis]]  # For each field, one for each of its spaces.
    coefficients: dict[str, Samples]
    timed: dict[str, Staged[Samples]]  # The coefficients whose samples are a function of the time.
    host: HostOnly[Region]
    term: HostOnly[Term]
    t: Time = None
    # The number of true items on each device, if others are padding.
    unpadded: Int[AnyArray, " device"] | None = None
    times: Float[AnyArray, " time"] | None = None  # If it is known to be taken at no others.

    @property
    def region(self) -> Region:
        return self.host.value

    @property
    def team(self) -> Team:
        return self.cell_map.basis.team

    def at(self, t: Float[Array, ""]) -> "Integral":
        now = {name: samples(t) for name, samples in self.timed.items()}
        return self._replace(t=t, coefficients=self.coefficients | now, timed={})

    def scaled(self, factor: float) -> "Integral":
        return self if factor == 1 else self._replace(weights=factor * self.weights)

    def parts(self) -> list["Integral"]:
        """The real part and, if it has one, the imaginary. Only those have vectors and matrices."""
        return [self._replace(kernel=kernel) for kernel in self.kernel.parts()]

    def variation(self) -> "Integral":
        """The derivative in the first field, along a new last one of the same spaces."""
        return self._replace(kernel=self.kernel.variation(), bases=[*self.bases, self.bases[0]])

    @property
    def is_small(self) -> bool:
        return not self.timed and is_small(self.cell_map.basis.columns.shape[1], self._cost)

    @property
    def work(self) -> int:
        """The operations of its assembly, roughly."""
        return len(self.cell_map.basis.nodes) * self._cost

    def padded(self, room: Room) -> "Integral":
        if self.timed and self.times is None:
            raise Unpaddable
        count, points = len(self.cell_map.basis.nodes), len(self.cell_map.points)
        return self._padded(room("item", count), room("point", points))

    def at_standard_size(self) -> "Integral":
        count, points = len(self.cell_map.basis.nodes), len(self.cell_map.points)
        return self._padded(standard_size(count, self._cost), standard_size(points))

    def _padded(self, size: int, points: int) -> "Integral":
        """With its last item repeated. Only sums leave the copies out."""
        count = len(self.cell_map.basis.nodes)

        def pad(samples: Samples, axis: int = 0) -> Samples:
            return padded(samples, size, axis) if samples.shape[axis] > 1 else samples

        return self._replace(
            cell_map=self.cell_map.padded(size, points),
            bases=[[basis.padded(size) for basis in field] for field in self.bases],
            coefficients=jax.tree.map(pad, self.coefficients),
            timed={
                name: tabulated(samples, cast(AnyArray, self.times), lambda x: pad(x, axis=1))
                for name, samples in self.timed.items()
            },
            unpadded=np.array([count], np.int32),
        )

    @property
    def _cost(self) -> int:
        """Of one item, roughly. Its vector or matrix is passed over many times."""
        sizes = [0] * len(self.bases)
        for input in self.kernel.inputs:
            if (input.kind, input.side) == ("value", 0):
                nodes = len(self.bases[input.field][input.space].columns) // self.team.size
                sizes[input.field] += nodes * math.prod(input.shape)
        at_point = self.kernel.staged.program.cost + sum(sizes)
        return len(self.weights) * at_point + 16 * math.prod(sizes)

    def _unless_padding(self, x: Shaped[AnyArray, "... item"], otherwise: int) -> AnyArray:
        if self.unpadded is None:
            return x
        return jnp.where(
            lax.broadcasted_iota(np.int32, x.shape, x.ndim - 1) < self.unpadded[0], x, otherwise
        )

    def _on_each_device(self, work: Callable[..., T], given: Given, *split: object) -> T:
        """`work(integral, given, *split)` for its own items, with its ghosts among the values."""

        def own_work(shares: _Shares, given: Given, *rest: object) -> T:
            cell_map, bases, varying, unpadded = shares
            coefficients = self.coefficients | varying
            own = self._replace(
                cell_map=cell_map, bases=bases, coefficients=coefficients, unpadded=unpadded
            )
            extended = [
                values and tuple(basis.halo.extended(x) for basis, x in zip(field, values))
                for field, values in zip(bases, given)
            ]
            return work(own, extended, *rest)

        shares = self.cell_map, self.bases, self._varying, self.unpadded
        return self.team.each(own_work)(shares, given[len(given) - len(self.bases) :], *split)

    def _sum(
        self,
        compute: Callable[[Items], Sequence[AnyArray]],
        targets: Sequence[Slots],
        cost: int,
        onto: Values | None = None,
    ) -> list[Array]:
        extended = [(own.indices, own.size + own.halo.size) for own in targets]
        sums = scatter_sum(compute, self._items(), extended, cost, onto)
        return [own.halo.folded(x) for own, x in zip(targets, sums)]

    @property
    def uses_time(self) -> bool:
        return bool(self.timed) or self.kernel.uses(lambda input: input.kind == "t")

    def jacobian_uses_time(self) -> bool:
        return len(self.bases) == 2 and self.kernel.variation().uses(
            lambda input: input.kind == "t" or input.name in self.timed
        )

    def numbers(self, given: Given) -> Float[Array, " item"]:
        def numbers(own: Integral, given: Given) -> Array:
            return jnp.asarray(own._unless_padding(own._map(Item.integral, given, own._items()), 0))

        return self._on_each_device(numbers, given)

    def vectors(
        self, given: Given, field: int, shapes: Shapes, items: Items | None = None
    ) -> Values:
        """For each space of the open field, an array of shape (item, node, *shape).

        A load may stand beside forces in one integrand, so in float32 the terms with the field's
        value are found apart from those with its derivatives. See `unbiased_sum`.
        """
        orders = {input.order > 0 for input in self.kernel.read if input.field == field}
        apart = len(self.bases) == len(orders) == 2 and float_dtype() == np.float32

        def vector(item: Item, local: Given) -> list[Values]:
            def integral(copies: list[Values]) -> Array:
                return item.integral(*([*local[:field], v, *local[field:][1:]] for v in copies))

            return jax.grad(integral)([self._zeros(field, shapes)] * (1 + apart))

        return total(self._map(vector, given, items or self._items()), unbiased_sum)

    def matrices(
        self,
        given: Given,
        fields: Sequence[int],
        shapes: Sequence[Shapes],
        items: Items | None = None,
    ) -> Blocks:
        """The second derivative in the (trial, test) fields, at the trial's values if given."""

        def matrix(item: Item, local: Given) -> Blocks:
            return element_matrix(item, local, fields, shapes)

        return self._map(matrix, given, items or self._items())

    @compiled
    def sum_vectors(
        self, given: Given, field: int, shapes: Shapes, onto: Values | None = None
    ) -> tuple[Array, ...]:
        def sums(own: Integral, given: Given, onto: Values | None) -> tuple[Array, ...]:
            compute = functools.partial(own.vectors, given, field, shapes)
            return tuple(
                own._sum(compute, own.node_slots(field, shapes), own._samples(shapes), onto)
            )

        return self._on_each_device(sums, given, onto)

    def node_slots(self, field: int, shapes: Shapes) -> list[Slots]:
        """Where the element vectors of each space go."""
        return [
            Slots(
                self._unless_padding(basis.columns, int(ABSENT)),
                shape[0] // self.team.size,
                basis.halo,
            )
            for basis, shape in zip(self.bases[field], shapes)
        ]

    def sum_matrices(
        self,
        given: Given,
        fields: Sequence[int],
        shapes: Sequence[Shapes],
        targets: Sequence[Slots],
        arrange: Callable[[Blocks], Sequence[Array]],
    ) -> list[Array]:
        """The element matrices, arranged for each target and summed into it."""

        def sums(own: Integral, given: Given, targets: Sequence[Slots]) -> list[Array]:
            dofs = sum(map(math.prod, own._local_shapes(fields[1], shapes[1])))
            return own._sum(
                lambda items: arrange(own.matrices(given, fields, shapes, items)),
                targets,
                cost=max(dofs**2, own._samples(shapes[1]) ** 2 // len(own.weights)),
            )

        return self._on_each_device(sums, given, targets)

    def _samples(self, shapes: Shapes) -> int:
        """The numbers in a field's gradients over one item."""
        components = sum(math.prod(shape[1:]) for shape in shapes)
        return len(self.weights) * components * self.cell_map.points.shape[1]

    def _local_shapes(self, field: int, shapes: Shapes) -> Shapes:
        return [(len(basis.columns), *shape[1:]) for basis, shape in zip(self.bases[field], shapes)]

    def _zeros(self, field: int, shapes: Shapes) -> Values:
        return vary_everywhere(tuple(map(jnp.zeros, self._local_shapes(field, shapes))))

    @property
    def _varying(self) -> dict[str, Samples]:
        return {name: samples for name, samples in self.coefficients.items() if len(samples) > 1}

    def _items(self) -> Items:
        nodes = [[basis.nodes for basis in field] for field in self.bases]
        turns = [[basis.turns for basis in field] for field in self.bases]
        return Items(self.cell_map.basis.nodes, self.cell_map.sides, nodes, turns, self._varying)

    def _map(self, share: Callable[[Item, Given], T], given: Given, items: Items) -> T:
        """For each item, `share` of it and of the local values that are given."""

        def on_item(
            corners: Corners, side: Side, turns: _Turns, varying: dict[str, Samples], local: Given
        ) -> T:
            return share(self._on_item(corners, side, turns, varying), local)

        own = given[len(given) - len(self.bases) :]
        local = [
            None if v is None else tuple(map(Gathered, v, nodes))
            for v, nodes in zip(own, items.nodes)
        ]
        corners = self.cell_map.corners(items.corners)
        return map_items(on_item, corners, items.sides, items.turns, items.coefficients, local)

    def _on_item(
        self, corners: Corners, side: Side, turns: _Turns, varying: dict[str, Samples]
    ) -> Item:
        here = self.cell_map.on_item(corners, side)
        t = jnp.zeros(1, here.x.dtype) if self.t is None else self.t[None]
        uniform = {
            name: samples[0] for name, samples in self.coefficients.items() if len(samples) == 1
        }
        known = uniform | varying | {"x": here.x, "n": here.normal, "t": t}
        bases = [
            [basis.in_cells(side, here.frames, factors) for basis, factors in zip(field, own)]
            for field, own in zip(self.bases, turns)
        ]
        return Item(self.kernel, self.weights, here, bases, known)


def in_parts(integrals: Sequence[Integral], summed: Callable[[list[Integral]], T]) -> T:
    """A linear function of real integrals, for some that may be complex."""
    parts = [integral.parts() for integral in integrals]
    real, imaginary = [own[0] for own in parts], [own[1] for own in parts if own[1:]]
    if not imaginary:
        return summed(real)
    return jax.tree.map(lax.complex, summed(real), summed(imaginary))
