"""One mesh over several processes, or many devices. They wait for each other, so run them alone."""

import subprocess
import sys

import pytest
from helpers import ROOT
from sharded_cases import launch

import jaxfem as fem


@pytest.mark.parametrize(
    ("devices", "processes", "names"),
    [
        (2, 2, ["several_split_levels", "failures", "processes_that_differ", "files"]),
        (16, 1, ["elasticity", "fewer_cells_than_devices"]),
        (1, 3, ["periodic_with_a_null_space", "files"]),
    ],
)
def test_results_are_those_of_one_device(devices, processes, names, tmp_path):
    arguments = [ROOT / "tests/sharded_cases.py", devices, *names, "--processes", processes]
    for output in launch(arguments, processes, tmp_path):
        assert output.count("equal: ") == len(names), output[-3000:]


def test_two_processes_share_one_mesh(tmp_path):
    command = [sys.executable, ROOT / "examples/two_processes.py", "--quick"]
    output = subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=tmp_path)
    found = "α = 5.000 in the block (true 5), and 0.500 around it"
    assert found in output.stdout and not output.returncode, output.stdout + output.stderr
    assert fem.read_fields(tmp_path / "two_processes.vtu")["temperature"].values.shape == (9**3,)
