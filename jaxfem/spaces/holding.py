"""How a Function holds its space, so that what maps over the Function leaves its mesh alone."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxfem.core import float_dtype, is_traced
from jaxfem.mesh import groups_of, moved_points, topology_of
from jaxfem.spaces.space import FunctionSpace, same_space


@jax.tree_util.register_pytree_node_class
class HeldSpace:
    """Known points of a moved mesh are static here. Traced points, and batches, must be leaves."""

    def __init__(self, space: FunctionSpace) -> None:
        self.space = space

    def tree_flatten(self) -> tuple[Sequence[FunctionSpace], "_Known | None"]:
        mesh = self.space.mesh
        known = isinstance(moved_points(mesh), np.ndarray | jax.Array) and not is_traced(mesh)
        if known and mesh.points.shape == topology_of(mesh).points.shape:
            return (), _Known(self.space)
        return (self.space,), None

    @classmethod
    def tree_unflatten(cls, known: "_Known | None", leaves: Sequence[FunctionSpace]) -> "HeldSpace":
        return cls(known.space if known else leaves[0])

    def __repr__(self) -> str:
        return repr(self.space)


class _Known:
    """A space that equals another on the same points."""

    def __init__(self, space: FunctionSpace) -> None:
        self.space = space

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Known) or not same_space(self.space, other.space):
            return False
        ours, theirs = self.space.mesh, other.space.mesh
        # Points that have passed through `jit` are rounded to the working precision.
        dtype = None if ours.points.dtype == theirs.points.dtype else float_dtype()
        return groups_of(ours) == groups_of(theirs) and (
            ours.points is theirs.points
            or np.array_equal(np.asarray(ours.points, dtype), np.asarray(theirs.points, dtype))
        )

    def __hash__(self) -> int:
        return hash(self.space._numbering)
