"""The unknowns of a problem: what is left of its spaces once fixed values are removed.

They are renumbered so that neighbours are near in memory. A single space keeps the components
of a node together as a block. A tuple of spaces has one scalar unknown for each value.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxfem.core import AnyArray, digest, largest, namespace, replace, take
from jaxfem.forms import Sparsity, Values, cell_dofs, space_key
from jaxfem.linalg import Coarse, Entries, Fields, Layout, Pattern, PerField, Vector, couplings
from jaxfem.mesh import Topology, unmoved
from jaxfem.reference import vertex_weights
from jaxfem.spaces import FunctionSpace, at_degree_one, numbering_of, value_shape


class Unknowns(NamedTuple):
    """Between the values of the spaces and the vector that a solver sees."""

    units: Int[np.ndarray, " row"]  # The node, or the value, that each row is.
    row_of: Int[np.ndarray, " unit"]
    free: Bool[np.ndarray, "unit b"]
    shapes: tuple[tuple[int, ...], ...]

    def join(self, values: Values) -> Float[Any, "unit b"]:
        return jnp.concatenate([v.reshape(-1, self.free.shape[1]) for v in values])

    def split(self, joined: Float[Any, "unit b"]) -> Values:
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))[:-1]
        return tuple(v.reshape(s) for v, s in zip(jnp.split(joined.ravel(), ends), self.shapes))

    def sizes(self, values: Values) -> PerField:
        return jnp.concatenate([largest(v.reshape(len(v), -1), 0) for v in values])

    def restrict(self, values: Values) -> Vector:
        return take(jnp.where(self.free, self.join(values), 0), self.units).ravel()

    def extend(self, x: Vector, boundary: Values | None = None) -> Values:
        spread = take(x.reshape(-1, self.free.shape[1]), self.row_of) if len(x) else 0.0
        return self.split(jnp.where(self.free, spread, self.join(boundary) if boundary else 0))


class Masks(NamedTuple):
    """For nodes with only some components fixed, which stay as rows of their diagonal alone."""

    keep: Bool[np.ndarray, "entry b b"] | None

    def __call__(self, entries: Entries) -> Entries:
        return entries if self.keep is None else jnp.where(self.keep, entries, 0)


class System:
    """Everything integer about the matrix of some spaces with some values fixed."""

    def __init__(self, spaces: Sequence[FunctionSpace], fixed: Sequence[np.ndarray]) -> None:
        # A cached system must not keep a traced mesh alive.
        self.spaces = [replace(V, mesh=unmoved(V.mesh)) for V in spaces]
        single = len(spaces) == 1
        self.block = math.prod(spaces[0].shape) if single else 1
        self.tables = numbering_of(spaces[0]).cell_nodes if single else cell_dofs(spaces)
        free = ~np.concatenate([mask.reshape(-1, self.block) for mask in fixed])
        units = np.flatnonzero(free.any(1)).astype(np.int32)
        self.size = len(units)
        rows = self._rows(units, len(free))[1]
        pattern = couplings(rows, rows, (self.size, self.size))
        if self.size:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(pattern.to_scipy(), symmetric_mode=True)
            units, pattern = units[order], Pattern(pattern.to_scipy()[order][:, order])
        self.row_of, rows = self._rows(units, len(free))
        self.sparsity = Sparsity(rows, rows, pattern)
        nearest = np.minimum(self.row_of, np.int32(self.size - 1))
        self.unknowns = Unknowns(units, nearest, free, tuple(map(value_shape, spaces)))

    @staticmethod
    def of(spaces: Sequence[FunctionSpace], fixed: Sequence[np.ndarray]) -> "System":
        key = ("system", space_key(spaces), digest(list(fixed)))
        return numbering_of(spaces[0]).cache.get(key, lambda: System(spaces, fixed))

    def _rows(self, units: np.ndarray, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        row_of = np.full(count, len(units), np.int32)
        row_of[units] = np.arange(len(units))
        return row_of, [row_of.take(table) for table in self.tables]

    @cached_property
    def masks(self) -> Masks:
        free, pattern = self.unknowns.free[self.unknowns.units], self.sparsity.pattern
        if free.all():
            return Masks(None)
        keep = free[pattern.rows][:, :, None] & free[pattern.columns][:, None, :]
        keep[pattern.diagonal] |= np.eye(self.block, dtype=bool)
        return Masks(keep)

    @cached_property
    def fields(self) -> Fields:
        counts = [math.prod(V.shape) for V in self.spaces]
        starts, space = np.cumsum([0, *counts]), np.repeat(range(len(counts)), counts)
        parts = [
            np.tile(np.arange(a, b), V.num_nodes)
            for a, b, V in zip(starts, starts[1:], self.spaces)
        ]
        labels = np.concatenate(parts).astype(np.int32).reshape(-1, self.block)
        return Fields(labels[self.unknowns.units].ravel(), space[None] == space[:, None])

    @cached_property
    def layout(self) -> Layout:
        units, kinds = self.unknowns.units, self.fields.labels[:: self.block]
        places = [numbering_of(V).points for V in self.spaces]
        if len(self.spaces) == 1:
            points, modes = places[0][units], self.rigid_motions(places)
        else:
            each_value = [np.repeat(x, math.prod(V.shape), 0) for x, V in zip(places, self.spaces)]
            points = np.concatenate(each_value)[units]
            modes = np.eye(len(self.fields.same_space))[kinds][:, None]
        return Layout(self.sparsity.pattern, modes, points, kinds, self._coarse)

    @cached_property
    def tilt(self) -> Values:
        """Positive values of about one, with a constant gradient that has no symmetry."""

        def plane(V: FunctionSpace) -> np.ndarray:
            x, count = numbering_of(V).points, math.prod(V.shape)
            slopes = 1 + np.sin(np.arange(1, 1 + x.shape[1] * count) ** 2).reshape(-1, count) / 2
            return (1 + (x - x.min(0)) / np.ptp(x, axis=0).max() @ slopes).reshape(value_shape(V))

        return tuple(map(plane, self.spaces))

    def rigid_motions(self, places: Sequence[AnyArray]) -> Float[AnyArray, "row b mode"]:
        """Those of each space in turn, for nodes in these places."""
        xp, units = namespace(places), self.unknowns.units
        parts = [_rigid_motions(x, V.shape) for x, V in zip(places, self.spaces)]
        ends = np.cumsum([part.shape[2] for part in parts])
        widths = [
            [(0, 0), (0, 0), (end - p.shape[2], ends[-1] - end)] for p, end in zip(parts, ends)
        ]
        padded = [xp.pad(p, w).reshape(-1, self.block, ends[-1]) for p, w in zip(parts, widths)]
        return xp.concatenate(padded)[units] * self.unknowns.free[units][..., None]

    @cached_property
    def interpolations(self) -> list[Float[np.ndarray, "node vertex"]]:
        """On each block, the degree-1 basis at the element's nodes."""
        elements = numbering_of(self.spaces[0]).elements
        weights = [vertex_weights(element.cell, element.nodes) for element in elements]
        return [np.where(np.abs(w) < 1e-13, 0, w) for w in weights]

    @cached_property
    def linear(self) -> "System | None":
        """The same problem at degree 1, where that is a smaller part of it."""
        V, fine = self.spaces[0], numbering_of(self.spaces[0])
        corners = [list(element.entity_nodes[0].values()) for element in fine.elements]
        has_vertices = all(len(nodes) == 1 for block in corners for nodes in block)
        if len(self.spaces) > 1 or fine.degree < 2 or not has_vertices or _stretched(fine.topology):
            return None
        W = at_degree_one(V)
        fixed = np.empty((W.num_nodes, self.block), bool)
        for coarse, nodes, local in zip(numbering_of(W).cell_nodes, fine.cell_nodes, corners):
            fixed[coarse] = ~self.unknowns.free[nodes[:, np.ravel(local)]]
        return None if fixed.all() else System([W], [fixed])

    def _coarse(self) -> Coarse | None:
        if (linear := self.linear) is None:
            return None
        fine, parts = numbering_of(self.spaces[0]), []
        for patch in fine.owners:
            weights = self.interpolations[patch.block][patch.sides]
            columns = linear.sparsity.rows[patch.block][patch.cells]
            rows = np.broadcast_to(self.row_of[fine.ids(patch)][:, None], columns.shape)
            keep = (weights != 0) & (rows < self.size) & (columns < linear.size)
            parts.append((weights[keep], rows[keep], columns[keep]))
        weights, *at = map(np.concatenate, zip(*parts))
        P = sparse.csr_array((weights, tuple(at)), shape=(self.size, linear.size))
        return Coarse(linear.layout, Pattern(P), P.data, min(fine.degree - 1, 4))


def _stretched(topology: Topology) -> bool:
    """Whether many cells are so long that only aggregates along their short edges can help."""
    ratios = []
    for block in topology.blocks:
        cells = block.nodes[:: 1 + len(block.nodes) // 2000]
        ends = topology.points[cells[:, np.array(block.cell.topology[1])]]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        ratios.append(lengths.max(1) / lengths.min(1))
    return bool(np.median(np.concatenate(ratios)) > 8)


def _rigid_motions(x: AnyArray, shape: tuple[int, ...]) -> Float[AnyArray, "node b mode"]:
    """A constant for each component and, for a displacement, the rotations too."""
    xp, (n, dim), b = namespace(x), x.shape, math.prod(shape)
    modes = [np.broadcast_to(unit, (n, b)) for unit in np.eye(b)]
    if shape == (dim,):
        x = (x - x.mean(0, keepdims=True)) / xp.ptp(x, axis=0).max()
        for i, j in itertools.combinations(range(dim), 2):
            modes.append(xp.outer(x[:, i], np.eye(dim)[j]) - xp.outer(x[:, j], np.eye(dim)[i]))
    return xp.stack(modes, axis=-1)
