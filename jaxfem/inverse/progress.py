"""What every fit does between its steps: the bar, the callback, Ctrl-C and the result."""

import contextlib
import signal
import threading
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfem.core import SolveError, Team, is_traced
from jaxfem.inverse.parameters import Flat, HostFlat, Parameters

Callback = Callable[[int, PyTree, float], object]


class FitResult(NamedTuple):
    """A named tuple of `params`, `losses` and `converged`.

    `params` are the best that were met, and `losses` are those at the start and after each step.
    """

    params: PyTree
    losses: Float[np.ndarray, " step"]
    converged: bool

    def __repr__(self) -> str:
        first, last = (self.losses[0], self.losses[-1]) if len(self.losses) else (np.nan, np.nan)
        state, steps = (
            "converged" if self.converged else "not converged",
            max(len(self.losses) - 1, 0),
        )
        return f"<FitResult: {state} after {steps} steps, loss from {first:.4g} to {last:.4g}>"


class Step(NamedTuple):
    x: Flat | HostFlat
    loss: float
    is_best: bool
    team: Team  # The processes that take the step together, and so must stop together.


# It yields the start and then each step, and returns whether it has converged.
Course = Generator[Step, None, bool]


class FailedStart(Exception):
    """What a course raises if a value or a derivative is not finite at its start."""


class Subject(NamedTuple):
    """The user's function, and what an error calls it."""

    function: Callable[[PyTree], PyTree]
    name: str

    def failure_at(self, params: PyTree) -> SolveError:
        values = self.function(params)  # Outside `jit`, a failed solve raises with its cause.
        finite = all(np.isfinite(x).all() for x in jax.tree.leaves(values))
        return SolveError(
            f"{'the gradient of ' * finite}{self.name} is not finite at the first guess. Look for "
            "a root, a norm or a logarithm taken at zero, or for a solve that fails under jit or "
            "vmap."
        )


def check_untraced(arguments: PyTree, name: str) -> None:
    if is_traced(arguments):
        raise TypeError(f"{name} runs a loop of its own. Call it outside jit, vmap and grad.")


@contextlib.contextmanager
def _deferred_interrupts() -> Iterator[list[int]]:
    """The first Ctrl-C is only noted in this list, since in a host callback it would be an error.

    A second interrupts at once, and what that breaks becomes a `KeyboardInterrupt`.
    """
    pressed: list[int] = []

    def note(number: int, frame: object) -> None:
        pressed.append(number)
        if pressed[1:]:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    except Exception:
        if not pressed[1:]:
            raise
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def follow(
    course: Course,
    parameters: Parameters,
    start: HostFlat,
    name: str,
    steps: int,
    progress: bool,
    callback: Callback | None,
    subject: Subject,
) -> FitResult:
    from tqdm.auto import tqdm

    best: Flat | HostFlat = start
    losses: list[float] = []
    converged = failed = False
    bar = tqdm(total=steps, disable=not progress, desc=name)
    try:
        with _deferred_interrupts() as pressed, contextlib.closing(course):
            while True:
                try:
                    x, loss, is_best, team = next(course)
                except StopIteration as end:
                    converged = bool(end.value)
                    break
                best, verdict = x if is_best else best, None
                losses.append(loss)
                if len(losses) > 1:
                    bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
                    bar.update()
                    verdict = callback and callback(len(losses) - 1, parameters.at(x), loss)
                stop = isinstance(verdict, bool | np.bool_ | jax.Array) and bool(verdict)
                if team.most(stop or bool(pressed)):
                    break
    except KeyboardInterrupt:
        pass
    except FailedStart:
        failed = True  # Explained outside the handler, for a traceback with one error.
    finally:
        bar.close()
    if failed:
        raise subject.failure_at(parameters.at(start))
    return FitResult(parameters.at(best), np.array(losses), converged)
