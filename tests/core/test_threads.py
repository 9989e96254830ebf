import subprocess
import sys

import pytest

POLICIES = """
import contextlib, os, threading, jax
from jaxfem.core import take_turns_on_one_core

jax.devices()
pythons = {thread.native_id for thread in threading.enumerate()}  # JAX has a timer.

def policies():
    take_turns_on_one_core()
    others = set()
    for thread in set(map(int, os.listdir("/proc/self/task"))) - pythons:
        with contextlib.suppress(ProcessLookupError):
            others.add(os.sched_getscheduler(thread))
    return os.sched_getscheduler(0), others

if len(cores := os.sched_getaffinity(0)) > 1:
    assert policies() == (os.SCHED_OTHER, {os.SCHED_OTHER})
os.sched_setaffinity(0, [min(cores)])
assert policies() == (os.SCHED_OTHER, {os.SCHED_BATCH})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the policy is Linux's")
def test_only_the_runtimes_threads_take_turns_and_only_on_one_core():
    result = subprocess.run([sys.executable, "-c", POLICIES], capture_output=True, text=True)
    assert not result.returncode, result.stderr
