"""Telling the gradient in a mesh that has no leaf from the mesh itself.

`jax.grad` builds both from one flattening: the argument within its trace, and then the gradient
where it started. With no leaf the two are equal, and the gradient's points would be the mesh's.
"""

from typing import Self

import jax
from jax.extend.core import get_opaque_trace_state

from jaxfem.core import runs_now


class _Flattening:
    """All are equal, so that the structure of a mesh does not depend on it."""

    def __init__(self) -> None:
        self.trace, self.was_transformed = get_opaque_trace_state(), False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flattening)

    def __hash__(self) -> int:
        return 0


@jax.tree_util.register_pytree_node_class
class Provenance:
    """An empty node of a pytree, which knows whether `jax.grad` returned it."""

    def __init__(self, is_gradient: bool = False) -> None:
        self.is_gradient = is_gradient

    def tree_flatten(self) -> tuple[tuple[()], _Flattening]:
        return (), _Flattening()

    @classmethod
    def tree_unflatten(cls, flattening: _Flattening, leaves: tuple[()]) -> Self:
        if get_opaque_trace_state() == flattening.trace:
            return cls(is_gradient=flattening.was_transformed)
        flattening.was_transformed = runs_now(())  # Loops also rebuild their state, but stage it.
        return cls()
