"""A problem with some more values held, rigidly or by springs. Which ones may be traced."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxfem.core import AnyArray, Room, add_at, padded, take, total, vary_alike
from jaxfem.forms import Shapes
from jaxfem.linalg import Entries, LevelEntries
from jaxfem.spaces import Values
from jaxfem.systems.mixed import Structure
from jaxfem.systems.problem import Problem
from jaxfem.systems.structure import Joining, Piece


class _Ends(NamedTuple):
    """The nodes at the two ends of each entry of a `Piece`."""

    test: int
    trial: int
    row_nodes: Int[np.ndarray, " row"]
    column_nodes: Int[np.ndarray, " column"]
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    diagonal: Int[np.ndarray, " row"] | None

    @staticmethod
    def of(piece: Piece) -> "_Ends":
        return _Ends(
            piece.test,
            piece.trial,
            row_nodes=piece.test_rows.dofmap.units,
            column_nodes=piece.trial_rows.dofmap.units,
            rows=piece.pattern.rows,
            columns=piece.pattern.columns,
            diagonal=piece.pattern.diagonal if piece.test == piece.trial else None,
        )

    def padded(self, room: Room, nodes: Sequence[int]) -> "_Ends":
        """The spaces had so many `nodes`. New rows stand for the next, which nothing holds."""
        rows, columns = (room("row", len(x)) for x in (self.row_nodes, self.column_nodes))
        size = room("entry", len(self.rows))
        return self._replace(
            row_nodes=padded(self.row_nodes, rows, fill=nodes[self.test]),
            column_nodes=padded(self.column_nodes, columns, fill=nodes[self.trial]),
            rows=padded(self.rows, size),
            columns=padded(self.columns, size),
            diagonal=None if self.diagonal is None else padded(self.diagonal, rows),
        )

    def on_rows(self, values: Values) -> Shaped[Array, "row b"]:
        return _by_node(values[self.test], self.row_nodes)

    def with_diagonal(self, entries: Entries, diagonal: Float[Array, "row b"]) -> Entries:
        if self.diagonal is None:
            return entries
        return add_at(entries, self.diagonal, jax.vmap(jnp.diag)(diagonal))

    def holding(self, entries: Entries, held: Values) -> Entries:
        """A value that is held keeps only a positive diagonal, of the size that it had."""
        rows, columns = self.on_rows(held), _by_node(held[self.trial], self.column_nodes)
        cut = take(rows, self.rows)[:, :, None] | take(columns, self.columns)[:, None]
        if self.diagonal is None:
            return jnp.where(cut, 0, entries)
        sizes = jnp.abs(jnp.diagonal(take(entries, self.diagonal), axis1=1, axis2=2))
        sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.mean(), 1))
        return self.with_diagonal(jnp.where(cut, 0, entries), jnp.where(rows, sizes, 0))


def _by_node(values: AnyArray, nodes: AnyArray) -> Array:
    return take(values.reshape(len(values), -1), nodes)


class _Holding(NamedTuple):
    """A `Joining` that takes the held values out of the matrix."""

    joining: Joining
    ends: list[_Ends]
    held: Values

    def __call__(self, sums: list[Entries]) -> LevelEntries:
        return self.joining([ends.holding(A, self.held) for ends, A in zip(self.ends, sums)])


class Springs(NamedTuple):
    """A `Summand` with a spring on each value, which has a force on it at some state."""

    stiffness: Values
    forces: Values
    at: Values
    ends: list[_Ends]

    @property
    def is_load(self) -> bool:
        return False

    def energy(self, u: Values) -> Array:
        terms = zip(self.stiffness, self.forces, u, self.at)
        return total(jnp.sum((k * (x - at) / 2 - f) * (x - at)) for k, f, x, at in terms)

    def vector(self, u: Values, shapes: Shapes) -> Values:
        terms = zip(self.stiffness, self.forces, u, self.at)
        return tuple(k * (x - at) - f for k, f, x, at in terms)

    def matrices(self, u: Values | None, shapes: Shapes) -> list[Entries]:
        def of_piece(ends: _Ends) -> Entries:
            b, c = (math.prod(shapes[k][1:]) for k in (ends.test, ends.trial))
            zeros = vary_alike(jnp.zeros((len(ends.rows), b, c)), self.stiffness)
            return ends.with_diagonal(zeros, ends.on_rows(self.stiffness))

        return list(map(of_piece, self.ends))


class Holder(NamedTuple):
    """What it takes to hold values of one structure, when it is traced which."""

    ends: list[_Ends]

    @staticmethod
    def of(structure: Structure) -> "Holder":
        return Holder(list(map(_Ends.of, structure.pieces(coarse=False))))

    def rigidly(self, problem: Problem, held: Values, targets: Values) -> Problem:
        """The held values join the Dirichlet ones."""
        dofmap = problem.dofmap.holding(held, targets)
        joining = _Holding(problem.residual.joining, self.ends, held)
        residual = problem.residual._replace(dofmap=dofmap, joining=joining)
        return problem._replace(
            residual=residual, solver=problem.solver._replace(fields=dofmap.fields)
        )

    def softly(
        self, problem: Problem, stiffness: Values, forces: Values, at: Values
    ) -> tuple[Problem, Springs]:
        springs = Springs(stiffness, forces, at, self.ends)
        residual = problem.residual._replace(summands=[*problem.residual.summands, springs])
        return problem._replace(residual=residual), springs
