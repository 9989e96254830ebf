"""Telling the gradient in a mesh that has no leaf from the mesh itself.

`jax.grad` builds both from one flattening: the argument within its trace, and then the gradient
where it started. With no leaf the two are equal, and the gradient's points would be the mesh's.
"""

from jax.extend.core import get_opaque_trace_state, take_current_trace

from jaxfem.core import runs_now


class Flattening:
    """Part of a pytree's structure. All are equal, so that the structure does not depend on it."""

    def __init__(self, of_gradient: bool) -> None:
        self.trace, self.was_differentiated = get_opaque_trace_state(), False
        self.of_staged_gradient = of_gradient and not runs_now(())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flattening)

    def __hash__(self) -> int:
        return 0

    def rebuilds_gradient(self) -> bool:
        """Whether the tree that is now being built is one that `jax.grad` returns.

        That may be through `jit`. A `tree.map` of a gradient is none: it may be an updated model.
        """
        if get_opaque_trace_state() == self.trace:
            return self.was_differentiated
        with take_current_trace() as trace:  # JAX does not export the first of these classes.
            self.was_differentiated = type(trace).__name__ in ("LinearizeTrace", "JVPTrace")
        return self.of_staged_gradient and runs_now(())
