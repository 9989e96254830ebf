"""The host's threads. NumPy and SciPy free the interpreter's lock in their loops."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_WORTHWHILE = 50_000


def concurrently(size: int, *jobs: Callable[[], object]) -> list:
    """The results of independent jobs on arrays of about this size, or the earliest one's error.

    The first job runs in the caller's thread. The others must not use JAX or issue warnings.
    """
    if size < _WORTHWHILE:
        return [job() for job in jobs]
    with ThreadPoolExecutor(len(jobs) - 1) as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]


def take_turns_on_one_core() -> None:
    """In a process with one core, stop the runtime's threads from interrupting each other.

    Gloo, which joins CPU processes, has a thread that wakes ahead of the one that holds its lock,
    and spins for a time slice. An exchange then takes 2 ms in place of 0.05. That thread has no
    name, so all but Python's own get Linux's batch policy, which has the same priority.
    """
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) > 1:
        return
    pythons = {thread.native_id for thread in threading.enumerate()}
    for thread in set(map(int, os.listdir("/proc/self/task"))) - pythons:
        with contextlib.suppress(OSError):  # It may have ended, or the system may forbid this.
            if os.sched_getscheduler(thread) == os.SCHED_OTHER:
                os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
