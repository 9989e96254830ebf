"""Helpers for pytrees, and for arguments that are one item or a tuple of them."""

from collections.abc import Sequence
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfem.core.arrays import Flag

T = TypeVar("T")


def as_tuple(items: T | tuple[T, ...] | list[T]) -> tuple[T, ...]:
    return tuple(items) if isinstance(items, tuple | list) else (items,)


def nested_like(template: object, items: Sequence[T]) -> T | tuple[T, ...]:
    """The items as a tuple if the template is one, and otherwise the only item."""
    return tuple(items) if isinstance(template, tuple | list) else items[0]


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient` for a pytree that also has static leaves."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def choose(condition: Flag, chosen: T, other: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@jax.tree_util.register_pytree_node_class
class HostOnly(Generic[T]):
    """A part of a pytree that compiled code never sees, so that no cache of programs keeps it."""

    def __init__(self, value: T) -> None:
        self.value = value

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, static: None, leaves: tuple[()]) -> Self:
        return object.__new__(cls)
