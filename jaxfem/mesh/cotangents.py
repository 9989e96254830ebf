"""Telling the gradient in a mesh that has no leaf from the mesh itself.

`jax.grad` builds both from one flattening: the argument within its trace, and then the gradient
where it started. With no leaf the two are equal, and the gradient's points would be the mesh's.
"""

from jax.extend.core import get_opaque_trace_state

from jaxfem.core import runs_now


class Flattening:
    """Part of a pytree's structure. All are equal, so that the structure does not depend on it."""

    def __init__(self) -> None:
        self.trace, self.was_transformed = get_opaque_trace_state(), False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flattening)

    def __hash__(self) -> int:
        return 0

    def rebuilds_gradient(self) -> bool:
        """Whether the tree that is now being built is one that `jax.grad` returns."""
        if get_opaque_trace_state() == self.trace:
            return self.was_transformed
        self.was_transformed = runs_now(())  # Loops also rebuild their state, but stage it.
        return False
