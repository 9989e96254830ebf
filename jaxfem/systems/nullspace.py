"""Functions that a form does not see, and to which the solution is L2-orthogonal."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxfem.core import (
    AnyArray,
    Room,
    all_finite,
    as_tuple,
    epsilon,
    is_complex,
    largest,
    matmul,
    norm,
    replace,
)
from jaxfem.forms import assemble, dx
from jaxfem.linalg import Balance, Border, Matrix, Status, combination, components
from jaxfem.spaces import (
    Function,
    FunctionSpace,
    Values,
    as_real,
    nodal_values,
    same_space,
    unpaired,
    value_shape,
)
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.dofmap import DofMap, with_more_nodes

# As users list them. With a tuple of spaces each is a tuple, in which None stands for zero.
NullVectors = Function | Sequence[Function | Sequence[Function | None]]


class Nullspace(NamedTuple):
    """The functions Z, and W = M Z with the mass matrix M."""

    Z: Float[Array, "k value"]
    W: Float[Array, "k value"]

    @staticmethod
    def of(given: NullVectors, constraints: Constraints) -> "Nullspace | None":
        given = [given] if isinstance(given, Function) else given
        if not given:
            return None
        mass = dx(lambda z, v: jnp.sum(z.value * v.value))
        Z, W = [], []

        def joined(values: Iterable[AnyArray]) -> Array:
            return constraints.structure.on_devices.join(constraints.order.inward(list(values)))

        for parts in _real_functions(given, constraints):
            size = jax.lax.stop_gradient(largest(joined(map(nodal_values, parts))))
            parts = [z / size for z in parts]  # Or squares could overflow in float32.
            Z.append(joined(map(nodal_values, parts)))
            plain = [replace(z, space=unpaired(z.space)) for z in parts]
            W.append(joined(assemble(mass, z, z.space) for z in plain))
        return Nullspace(*(jnp.stack(vectors).reshape(len(Z), -1) for vectors in (Z, W)))

    def padded(self, dofmap: DofMap, room: Room) -> "Nullspace":
        def longer(vector: Array) -> Array:
            return dofmap.join(with_more_nodes(dofmap.split(vector), room)).ravel()

        return Nullspace(*map(jax.vmap(longer), self))

    def orthonormal(self) -> "Nullspace":
        factor = jnp.linalg.cholesky(matmul(self.Z, self.W.T))
        return Nullspace(*(solve_triangular(factor, vectors, lower=True) for vectors in self))

    def border(self, dofmap: DofMap, balance: Balance) -> Border:
        """The term that lifts each function to the middle of the spectrum of its own fields."""
        Z, W = (jax.vmap(lambda v: dofmap.restrict(dofmap.split(v)))(v) for v in self)
        root = jnp.sqrt(balance.fields.spread(balance.diagonal()))
        scales = jax.lax.stop_gradient(jax.vmap(lambda z: norm(root * z))(Z))[:, None]
        return Border(Z / scales, W * scales)

    def remove_from(self, u: Values, dofmap: DofMap) -> Values:
        joined = dofmap.join(u).ravel()
        return dofmap.split(joined - combination(self.Z, components(self.W, joined)))

    def faults(self, dofmap: DofMap, A: Matrix) -> list[tuple[Bool[Array, ""], Status]]:
        """Whether the matrix sees a function, or a Dirichlet condition does."""
        assert A.border is not None
        Z, A, tiny = A.border.Z, A.without_border(), epsilon() ** 0.7
        unseen = jax.vmap(lambda z: jnp.abs(A @ z).sum() <= tiny * A.magnitudes(z).sum())(Z).all()
        fixed = jnp.where(dofmap.free.reshape(1, -1), 0, self.Z)
        unfixed = jnp.abs(fixed).max() <= tiny * abs(self.Z).max()
        return [(~(unseen & unfixed) & all_finite(A.entries), Status.NOT_A_NULLSPACE)]


def _real_functions(
    given: Sequence[Function | Sequence[Function | None]], constraints: Constraints
) -> Iterator[list[Function]]:
    """In a complex problem each function z stands for i z too."""
    for parts in (_parts(entry, constraints.given) for entry in given):
        if constraints.is_paired:
            yield from ([as_real(unit * z) for z in parts] for unit in (1 + 0j, 1j))
        elif is_complex(parts):
            raise ValueError("nullspace has a complex Function, but the problem is real.")
        else:
            yield parts


def _parts(
    entry: Function | Sequence[Function | None], spaces: Sequence[FunctionSpace]
) -> list[Function]:
    parts = cast(tuple[Function | None, ...], as_tuple(entry))
    fitting = (
        z is None or (isinstance(z, Function) and same_space(z.space, V))
        for z, V in zip(parts, spaces)
    )
    if len(parts) != len(spaces) or not all(fitting):
        raise ValueError(
            "nullspace must be a list of Functions of the problem's space. With a tuple of "
            "spaces each entry is a tuple, as in nullspace=[(None, fem.interpolate(1.0, Q))]."
        )
    return [
        Function(V, jnp.zeros(value_shape(V))) if z is None else z for z, V in zip(parts, spaces)
    ]
