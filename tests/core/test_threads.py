import subprocess
import sys

import pytest

POLICIES = """
import os, jax
from jaxfem.core import take_turns_on_one_core

def policies():
    take_turns_on_one_core()
    others = set(map(int, os.listdir("/proc/self/task"))) - {os.getpid()}
    return os.sched_getscheduler(0), set(map(os.sched_getscheduler, others))

jax.devices()
if len(cores := os.sched_getaffinity(0)) > 1:
    assert policies() == (os.SCHED_OTHER, {os.SCHED_OTHER})
os.sched_setaffinity(0, [min(cores)])
assert policies() == (os.SCHED_OTHER, {os.SCHED_BATCH})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the policy is Linux's")
def test_only_the_runtimes_threads_take_turns_and_only_on_one_core():
    result = subprocess.run([sys.executable, "-c", POLICIES], capture_output=True, text=True)
    assert not result.returncode, result.stderr
