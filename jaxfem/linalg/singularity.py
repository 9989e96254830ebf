"""Finding a body that nothing holds, which an iterative solver may pass over in silence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core.arrays import einsum, epsilon, segment_sum, take
from jaxfem.linalg.dense import singular_below
from jaxfem.linalg.iterations import Operator
from jaxfem.linalg.layout import Layout


class Suspects(NamedTuple):
    """The modes of each connected piece, among which a null vector is sought."""

    modes: Float[np.ndarray, "row b mode"]
    pieces: Int[np.ndarray, " row"]
    num_pieces: int

    @staticmethod
    def of(layout: Layout) -> "Suspects":
        from scipy.sparse.csgraph import connected_components

        def build() -> Suspects:
            count, pieces = connected_components(layout.pattern.to_scipy(), directed=False)
            return Suspects(layout.modes, pieces.astype(np.int32), int(count))

        return layout.pattern.cache.get("suspects", build)

    def include_null_vector(self, A: Operator, bound: Operator) -> Bool[Array, ""]:
        by_piece = lambda x: segment_sum(x, self.pieces, self.num_pieces)
        on_rows = lambda product, z: product(z.ravel()).reshape(z.shape)
        candidates = jnp.moveaxis(self.modes, 2, 0)
        if len(candidates) > 1:
            images = jax.lax.map(lambda z: on_rows(A, z), candidates)
            gram = by_piece(einsum("jnb,knb->njk", candidates, images))
            _, _, mixtures = jnp.linalg.svd(jnp.nan_to_num(gram))
            candidates = einsum("nkj,jnb->knb", take(mixtures, self.pieces), candidates)

        def is_null(z: Array) -> Array:
            seen, size = (by_piece(jnp.abs(on_rows(product, z)).sum(1)) for product in (A, bound))
            return (seen < singular_below(epsilon()) * size).any()

        return jax.lax.map(is_null, candidates).any()
