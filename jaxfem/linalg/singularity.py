"""Finding a body that nothing holds, which an iterative solver may pass over in silence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from jaxfem.core import (
    AnyArray,
    Room,
    einsum,
    epsilon,
    float_dtype,
    padded,
    segment_sum,
    take,
    vary_alike,
    when,
)
from jaxfem.linalg.dense import singular_below
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.matrix import Matrix

Candidates = Float[Array, "mode row b"]


class Suspects(NamedTuple):
    """The modes of each connected piece, among which a null vector is sought."""

    modes: Float[AnyArray, "row b mode"]
    pieces: Int[np.ndarray, " row"]
    num_pieces: int

    @staticmethod
    def of(layout: Layout, moved: Float[AnyArray, "row b mode"] | None) -> "Suspects":
        """With the layout's modes, unless they have `moved`."""
        cache, team = layout.pattern.cache, layout.pattern.team
        if moved is None:
            modes: AnyArray = cache.get("modes", lambda: team.place_rows(layout.modes))
        else:
            modes = team.place_rows(moved) if isinstance(moved, np.ndarray) else moved
        return Suspects(modes, *cache.get("pieces", lambda: _pieces(layout)))

    def padded(self, room: Room) -> "Suspects":
        rows = room("row", len(self.pieces))
        return Suspects(
            padded(self.modes, rows, fill=0), padded(self.pieces, rows), self.num_pieces
        )

    def include_null_vector(
        self, matrix: Matrix, sizes: Vector, action: Operator
    ) -> Bool[Array, ""]:
        """`sizes` are the matrix's absolute row sums, and `action` is the product with its form."""
        A, bound = matrix.__matmul__, matrix.magnitudes
        # In its own units, a constraint that alone holds the body counts beside the stiffness.
        units = (matrix.units / matrix.units.max()).reshape(self.modes.shape[:2])

        def unseen_by(product: Operator, z: Array) -> Bool[Array, " piece"]:
            seen, size = (self._sums(units * jnp.abs(_on_rows(p, z))) for p in (product, bound))
            return seen < singular_below(epsilon()) * size

        def without_energy(z: Array) -> Array:
            energy = self._sums(z * _on_rows(action, z))
            size = self._sums(abs(z) * _on_rows(bound, z))
            return (unseen_by(A, z) & (jnp.abs(energy) <= 30 * epsilon() ** 2 * size)).any()

        def any_unseen() -> Array:
            return jax.lax.map(lambda z: unseen_by(A, z).any(), weakest).any()

        weakest, images = self._weakest(A)
        held = self._are_firmly_held(units[None] * images, units.ravel() * sizes)
        unseen = when(~held, any_unseen, jnp.array(False))
        if float_dtype() == np.float64:
            return unseen
        # A float32 matrix cannot tell a weak support from none. The form's energy is right to ε².
        return when(
            unseen, lambda: jax.lax.map(without_energy, self._weakest(action)[0]).any(), unseen
        )

    def _are_firmly_held(self, images: Candidates, sizes: Vector) -> Bool[Array, ""]:
        """For most bodies a generous bound on the rounding shows it, with no further product."""
        bound = jnp.abs(self.modes).sum(2).max() * self._sums(sizes.reshape(images.shape[1:]))
        seen = jax.vmap(self._sums)(jnp.abs(images)).min(0)
        return (seen > 10 * singular_below(epsilon()) * bound).all()

    def _sums(self, x: Float[Array, "row b"]) -> Float[Array, " piece"]:
        return self._by_piece(x.sum(1))

    def _by_piece(self, x: Float[Array, "row ..."]) -> Float[Array, "piece ..."]:
        if self.num_pieces == 1:
            return x.sum(0, keepdims=True)
        return segment_sum(x, self.pieces, self.num_pieces)

    def _weakest(self, A: Operator) -> tuple[Candidates, ...]:
        """On each piece, mixtures of the modes, one of which A sees least. Also their images."""
        candidates = jnp.moveaxis(self.modes, 2, 0)
        images = jax.lax.map(lambda z: _on_rows(A, z), vary_alike(candidates))
        if len(candidates) == 1:
            return candidates, images
        gram = self._by_piece(einsum("jnb,knb->njk", candidates, images))
        mixtures = take(jnp.linalg.svd(jnp.nan_to_num(gram))[2], self.pieces)
        return tuple((mixtures.T[..., None] * x[:, None]).sum(0) for x in (candidates, images))


def _pieces(layout: Layout) -> tuple[Int[np.ndarray, " row"], int]:
    from scipy.sparse.csgraph import connected_components

    pattern, team = layout.pattern, layout.pattern.team
    count, pieces = connected_components(pattern.to_scipy(), directed=False)
    if team.spans_processes:  # Each has found what its own rows join, and links that to a leader.
        seen, leaders = np.unique(pattern.columns), np.unique(pieces, return_index=True)[1]
        links = team.pooled(np.stack([seen, leaders[pieces[seen]]], axis=1))
        graph = sparse.coo_array((np.ones(len(links), bool), tuple(links.T)), shape=pattern.shape)
        count, pieces = connected_components(graph, directed=False)
    if layout.present is not None:  # Padding joins any piece.
        some = pieces[layout.present.argmax()]
        kept, pieces = np.unique(np.where(layout.present, pieces, some), return_inverse=True)
        count = len(kept)
    return team.place_rows(pieces.astype(np.int32)), int(count)


def _on_rows(product: Operator, z: Float[Array, "row b"]) -> Float[Array, "row b"]:
    return product(z.ravel()).reshape(z.shape)
