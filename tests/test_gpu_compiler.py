"""Gradient steps through XLA's real GPU compiler, which needs no GPU."""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest
from helpers import ROOT

pytestmark = [
    pytest.mark.skipif(not shutil.which("ptxas"), reason="CUDA's ptxas is absent"),
    pytest.mark.skipif(not find_spec("jax_cuda13_plugin"), reason="JAX's CUDA plug-in is absent"),
]


@pytest.mark.parametrize(
    ("arguments", "most"),
    [(["1000"], 1300), (["60", "--direct"], 1000), (["24", "--sharded", "poisson"], 2200)],
    ids=["cg", "direct", "sharded"],
)
def test_it_compiles_into_few_launches(arguments, most):
    command = [sys.executable, ROOT / "benchmarks" / "gpu.py", *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    assert 100 < json.loads(result.stdout)["launches"] <= most
