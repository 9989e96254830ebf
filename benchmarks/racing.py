"""Libraries taking turns at one piece of work, each in a process of its own."""

import multiprocessing
import re
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Result(NamedTuple):
    cold: float
    warm: float  # The median of the later steps.
    gigabytes: float


def peak_gigabytes():
    """From Linux's /proc. `getrusage` would report the parent's peak if that is higher."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1e6


def _work(load, pipe):
    build, step = load(), None
    pipe.send("ready")
    while (values := pipe.recv()) is not None:
        start = time.perf_counter()
        step = step or build()
        J, gradient = step(values)
        pipe.send((time.perf_counter() - start, float(J), np.asarray(gradient), peak_gigabytes()))


def race(contenders, inputs):
    """A `Result` for each contender. All must agree with the first on every input.

    A contender is called off the clock, to import its library. What it returns is called on the
    clock, and builds the step: a function from an input to a value and its gradient.
    """
    context, pipes, workers = multiprocessing.get_context("spawn"), {}, []
    for name, load in contenders.items():
        pipes[name], theirs = context.Pipe()
        workers.append(context.Process(target=_work, args=(load, theirs), daemon=True))
        workers[-1].start()
        theirs.close()
    for pipe in pipes.values():
        pipe.recv()
    times, peaks = {name: [] for name in contenders}, {}
    for values in inputs:
        first = None
        for name, pipe in pipes.items():
            pipe.send(values)
            seconds, J, gradient, peaks[name] = pipe.recv()
            times[name].append(seconds)
            first = first or (J, gradient)
            assert abs(J / first[0] - 1) < 1e-5, f"{name} disagrees: {J} and {first[0]}"
            error = np.linalg.norm(gradient - first[1]) / np.linalg.norm(gradient)
            assert error < 1e-4, f"{name} disagrees on the gradient by {error:.1e}"
    for pipe, worker in zip(pipes.values(), workers):
        pipe.send(None)
        worker.join()
    return {name: Result(t[0], np.median(t[1:]), peaks[name]) for name, t in times.items()}


def in_turns(calls, rounds=3):
    """The least time of each call, after one round to warm up."""
    import jax  # Not at the top: NGSolve's process must not load it.

    def once(call):
        start, result = time.perf_counter(), jax.block_until_ready(call())
        seconds = time.perf_counter() - start
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(result)), "a solve failed"
        return seconds

    return np.min([[once(call) for call in calls] for _ in range(1 + rounds)][1:], axis=0)
