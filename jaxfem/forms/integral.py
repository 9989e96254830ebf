"""One term of a form on one patch: the numbers of a cell, and its integral."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import KEEP_ZEROS, AnyArray, Gathered, Staged, einsum, small, stage, take
from jaxfem.forms.form import Field
from jaxfem.forms.spectra import spectral_rules
from jaxfem.spaces import Basis, Corners, gather_corners, spread

# One array for each space of a field. A field on a single space is a tuple of one.
Values = tuple[Float[AnyArray, "node ..."], ...]


class Point(NamedTuple):
    """Everything that an integrand may ask for."""

    fields: tuple[tuple[Field, ...], ...]
    coefficients: dict[str, Any]
    x: Any
    n: Any
    t: Any


class Cell(NamedTuple):
    """What varies from one item of a patch to the next."""

    corners: Int[Array, " node"]
    side: Int[AnyArray, ""] | None
    nodes: tuple[tuple[Int[Array, " node"], ...], ...]
    coefficients: dict[str, Array]


class Integral(NamedTuple):
    kernel: Staged
    weights: Float[AnyArray, " point"]
    points: Float[AnyArray, "point dim"]
    remainders: Float[AnyArray, "point dim"] | None  # See `sites.remainders`.
    geometry: Basis
    sides: Int[np.ndarray, " item"] | None
    normals: Float[np.ndarray, "side ref"]
    bases: tuple[tuple[Basis, ...], ...]
    coefficients: dict[str, Any]  # Samples, or a function of the time that gives them.
    t: Any = None

    def at(self, t: Float[Array, ""]) -> "Integral":
        now = lambda samples: samples(t) if isinstance(samples, Staged) else samples
        return self._replace(t=t, coefficients={k: now(c) for k, c in self.coefficients.items()})

    def variation(self, shapes: Sequence[tuple[int, ...]]) -> "Integral":
        """The derivative in the first field, along a new last one. All have these shapes."""

        def kernel(point: Point) -> Array:
            at = lambda u: self.kernel(point._replace(fields=(u, *point.fields[1:-1])), seal=False)
            return jax.jvp(at, point.fields[:1], point.fields[-1:])[1]

        bases = (*self.bases, self.bases[0])
        example = example_point([shapes] * len(bases), self.coefficients, self.points.shape[1])
        return self._replace(kernel=stage(kernel, example), bases=bases)

    def cells(self) -> Cell:
        """The data of every item, to be mapped over."""
        nodes = tuple(tuple(basis.nodes for basis in field) for field in self.bases)
        varying = {name: c for name, c in self.coefficients.items() if len(c) > 1}
        return Cell(self.geometry.nodes, self.sides, nodes, varying)

    def gather(self, cells: Cell, values: Sequence[Values | None]) -> tuple[Any, ...]:
        """The coordinates of the items, and the local values of the fields that are given."""
        local = [v and tuple(map(Gathered, v, nodes)) for v, nodes in zip(values, cells.nodes)]
        corners = gather_corners(self.points, self.remainders, cells.corners)
        return corners, cells.side, cells.coefficients, local

    def on_cell(
        self, corners: Corners, side: Any, varying: dict[str, Array]
    ) -> Callable[..., Array]:
        """The integral over one item, as a function of the fields' local values."""
        count = len(self.weights)
        geometry, nodes = self.geometry.table.on(side), corners.rounded
        J = geometry.jacobian(corners)
        J_inverse, measure = small.inverse(J), small.length(small.orientation(J))
        normal = jnp.zeros((1, nodes.shape[1]), nodes.dtype)
        if side is not None:
            # Nanson's formula. It points outward whichever way the cell is oriented.
            normal = einsum("r,qrd->qd", take(self.normals, side), J_inverse)
            stretch = small.length(normal)
            normal = normal / stretch[:, None]
            measure = measure * stretch if J.shape[2] > 1 else jnp.ones_like(measure)
        x = geometry.value(nodes)
        coefficients = {
            name: c[0] for name, c in self.coefficients.items() if len(c) == 1
        } | varying
        t = jnp.zeros(1, x.dtype) if self.t is None else self.t[None]
        kernel = functools.partial(
            self.kernel, rules={**KEEP_ZEROS, **spectral_rules(self.kernel.program)}
        )

        def field(basis: Basis, local: Array) -> Field:
            table = basis.table.on(side)
            return Field(table.value(local), table.gradient(local, J_inverse))

        def integral(*local: Values) -> Float[Array, ""]:
            fields = tuple(tuple(map(field, *pair)) for pair in zip(self.bases, local))
            points = Point(fields, coefficients, x, normal, t)
            density = jax.vmap(kernel)(jax.tree.map(lambda v: spread(v, count), points))
            return jnp.sum(self.weights * measure * density)

        return integral


def example_point(
    shapes: Sequence[Sequence[tuple[int, ...]]], coefficients: dict[str, Any], dim: int
) -> Point:
    """The shapes of a point, for fields with these value shapes and for these samples."""
    spec: Any = lambda *shape: jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    fields = tuple(tuple(Field(spec(*s), spec(*s, dim)) for s in field) for field in shapes)
    now = lambda c: jax.eval_shape(lambda t: c(t), spec()) if isinstance(c, Staged) else c
    values = {name: spec(*now(c).shape[2:]) for name, c in coefficients.items()}
    return Point(fields, values, spec(dim), spec(dim), spec())
