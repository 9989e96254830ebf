"""The library's exceptions, and the checks that many calls share."""

import operator
from typing import SupportsIndex

MAX_INDEX = 2**31 - 1


class MeshError(ValueError):
    """A mesh, a mesh file or a place on a mesh is not usable. It is a `ValueError`.

    Examples:
        >>> fem.interval(0)
        Traceback (most recent call last):
        jaxfem.core.errors.MeshError: the number of cells must be an integer of at least 1, ...
    """


class SolveError(RuntimeError):
    """A solve has no trustworthy answer. It is a `RuntimeError`.

    Where a solve is traced, its result is NaN instead.

    Examples:
        >>> fem.solve_poisson(fem.FunctionSpace(fem.interval(4)), alpha=-1.0, dirichlet=0.0)
        Traceback (most recent call last):
        jaxfem.core.errors.SolveError: alpha must be positive and finite, but is -1...
    """


class TooLarge(SolveError, MemoryError):
    """A solve is refused before it starts, since it would not fit in memory."""


def whole_number(
    value: SupportsIndex, name: str, least: int, error: type[Exception] = ValueError
) -> int:
    """`value` as an int, if it is an integer of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least or isinstance(value, bool):
        raise error(f"{name} must be an integer of at least {least}, but is {value!r}.")
    return number


def check_size(count: int, what: str, error: type[Exception] = ValueError) -> None:
    """Refuse, before it is allocated, what 32-bit indices cannot address."""
    if count > MAX_INDEX:
        raise error(
            f"this needs {count:,} {what}, past the limit of {MAX_INDEX:,} that 32-bit indices "
            "set. Use fewer cells or a lower degree."
        )


def and_more(count: int) -> str:
    """The tail of a message that names the first of `count` offenders."""
    return f" (and {count - 1} more)" if count > 1 else ""
