"""A pytree of parameters as one flat vector."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxfem.core import as_float, replace
from jaxfem.forms import assemble, dx
from jaxfem.spaces import Function

Flat = Float[Array, " parameter"]
Loss = Callable[[PyTree], Array | float]


def _is_function(node: PyTree) -> bool:
    return isinstance(node, Function)


class Parameters:
    """Splits off what can vary: floats and float arrays, but never the mesh of a Function."""

    def __init__(self, params: PyTree) -> None:
        params = float(params) if type(params) is int else params
        params = jax.tree.map(
            lambda x: as_float(x, "params") if isinstance(x, float) else x, params
        )

        def varies(node: PyTree) -> PyTree:
            if _is_function(node):
                return replace(jax.tree.map(lambda _: False, node), values=True)
            return eqx.is_inexact_array(node)

        self._varies = jax.tree.map(varies, params, is_leaf=_is_function)
        self.free, self._rest = eqx.partition(params, self._varies)
        self.free = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.free)
        self.flat, self.unravel = ravel_pytree(self.free)
        if not self.flat.size:
            raise ValueError("params holds no floating-point number. Write 1.0 in place of 1.")
        for path, leaf in jax.tree.leaves_with_path(self._rest):
            if type(leaf) is int or (
                eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)
            ):
                warnings.warn(
                    f"params{jax.tree_util.keystr(path)} is an integer, so it stays fixed. If it "
                    "should vary, give a float, as in 1.0. If not, close over it in the loss.",
                    stacklevel=3,
                )

    def rebuild(self, free: PyTree) -> PyTree:
        return eqx.combine(free, self._rest)

    def at(self, flat: Flat) -> PyTree:
        return self.rebuild(self.unravel(flat))

    def spread(self, given: PyTree, name: str, missing: float = np.nan) -> Flat:
        """One number for each parameter, from a number or a pytree that is a prefix of them."""

        def fill(value: PyTree, part: PyTree) -> PyTree:
            value = value.values if _is_function(value) else missing if value is None else value
            return [
                jnp.broadcast_to(jnp.asarray(value, x.dtype), x.shape)
                for x in jax.tree.leaves(part)
            ]

        if isinstance(given, list | tuple) and eqx.is_array(self.free):
            given = np.array([missing if value is None else value for value in given])
        try:
            filled = jax.tree.map(
                fill, given, self.free, is_leaf=lambda x: x is None or _is_function(x)
            )
            return ravel_pytree(filled)[0]
        except ValueError as error:
            raise ValueError(
                f"{name} must be a number, or be shaped like params: {error}"
            ) from None

    def scales(self, flat: Flat) -> Float[np.ndarray, " parameter"]:
        """For each parameter, the typical size of its array, or one where that is all zero."""
        counts = [x.size for x in jax.tree.leaves(self.free) if x.size]
        arrays = np.split(np.asarray(flat, float), np.cumsum(counts)[:-1])
        return np.repeat([np.sqrt(np.mean(np.square(x))) or 1.0 for x in arrays], counts)

    def weights(self) -> Flat:
        """A Function's share of its domain at each node, and one for any other parameter."""

        def weight(node: PyTree) -> PyTree:
            return _lumped_mass(node) if _is_function(node) else 1.0

        whole = jax.tree.map(weight, self.rebuild(self.free), is_leaf=_is_function)
        return self.spread(whole, "params")


def _lumped_mass(u: Function) -> Function:
    """The mass matrix's diagonal, scaled to sum to one. Row sums would vanish at degree 2."""
    V = replace(u.space, shape=())
    mass = assemble(dx(lambda u, v: u.value * v.value), V, V).to_scipy().diagonal()
    return replace(u, values=(mass / mass.sum()).reshape(-1, *[1] * len(u.space.shape)))
