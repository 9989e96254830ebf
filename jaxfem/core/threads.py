"""Host work on several cores. NumPy and SciPy free the interpreter's lock in their loops."""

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
