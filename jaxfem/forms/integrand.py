"""Calling the user's integrand, and saying what is wrong with one that fails."""

import re
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, as_number, is_required, parameters_of
from jaxfem.forms.field import Field
from jaxfem.forms.form import RESERVED, Term
from jaxfem.spaces import NO_TIME, ORDERS

Argument = Array | Field | tuple[Field, ...]


def call_integrand(
    term: Term, given: Mapping[str, Argument], timed: bool
) -> Float[AnyArray, "..."]:
    """The integrand at one point, as numbers."""
    named, parameters = dict(given), parameters_of(term.integrand)
    if "t" in named and not timed:
        if is_required(parameters["t"]):
            raise ValueError(f"the integrand {NO_TIME}")
        del named["t"]
    positional = [named.pop(n) for n, p in parameters.items() if p.kind == p.POSITIONAL_ONLY]
    shapes = {name: jax.tree.map(jnp.shape, value) for name, value in given.items()}
    try:
        result = term.integrand(*positional, **named)
        if any(result is given[name] for name in term.fields):
            raise TypeError("the integrand returns a Field")
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if spelling := _right_spelling(error, term, given):
            raise type(error)(f"{spelling} ({str(error)[:200]})") from error
        error.add_note(
            f"This integrand was called for one point, with these shapes: {shapes}. A field has "
            ".value and .grad. For one value in each cell or at each node, a coefficient needs "
            "fem.per_cell or fem.Function."
        )
        raise
    return as_number(result, "an integrand's value")


def as_density(value: AnyArray, shapes: Mapping[str, tuple[int, ...]]) -> Float[AnyArray, ""]:
    """One number, which is what can be integrated. The shapes are the coefficients'."""
    if value.size != 1:
        raise ValueError(
            f"an integrand must give a scalar, but this one gives shape {value.shape}. Contract "
            "its axes with @ or jnp.sum, and check the shapes of its coefficients: "
            f"{dict(shapes)}."
        )
    return value.reshape(())


def _right_spelling(error: Exception, term: Term, given: Mapping[str, Argument]) -> str | None:
    """Advice for the slips that habits from other libraries lead to."""
    if type(error) not in (TypeError, ValueError, AttributeError):
        return None
    if isinstance(error, AttributeError) and error.name in ORDERS:
        for name, argument in given.items():
            if argument is not error.obj:
                continue
            if isinstance(argument, tuple):
                return (
                    f"{name} is a tuple, with a field for each space. Write {name}[0].{error.name}."
                )
            if error.name == "value" or name in RESERVED:
                return (
                    f"{name} is an array already, and not a field. Write {name} for {name}.value."
                )
            return (
                f"the coefficient {name} is an array, and has no .{error.name}. Give that as a "
                f"coefficient of its own, as in grad_{name}={name}.grad, or with fem.derived."
            )
    if re.search(r"\bField\b", str(error)) and term.fields:
        names = term.fields[-2:]
        values = " * ".join(f"{name}.value" for name in names)
        return (
            f"a field is not an array: it has .value and .grad. Write {values} for "
            f"{' * '.join(names)}, and {names[0]}.grad for its gradient."
        )
    return None
