"""What a user's callable takes."""

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter


def parameters_of(function: Callable[..., object]) -> Mapping[str, Parameter]:
    """Empty for a built-in that does not say."""
    try:
        return inspect.signature(function).parameters
    except ValueError:
        return {}


def is_required(parameter: Parameter) -> bool:
    variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return not variadic and parameter.default is Parameter.empty


def check_takes_one_point(function: Callable[..., object], name: str, also: str = "") -> None:
    """Refuse `lambda x, y: ...`, unless the further parameter is the one that is `also` given."""
    # `jit` passes on all arguments, but another wrapper may supply some itself.
    inner = inspect.unwrap(function, stop=lambda wrapper: not hasattr(wrapper, "lower"))
    names = [n for n, p in parameters_of(inner).items() if is_required(p) and n != also]
    if len(names) > 1 and not hasattr(inner, "__wrapped__"):
        spelling = ", ".join(f"x[{k}] for {old}" for k, old in enumerate(names))
        raise TypeError(
            f"{name} is called with one point, but takes ({', '.join(names)}). Write "
            f"lambda x: ..., with {spelling}."
        )
