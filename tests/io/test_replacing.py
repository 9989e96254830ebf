"""`write` loses nothing: no step's points, no other file, no permission, no whole run."""

import contextlib
import itertools
import os

import h5py
import numpy as np
import pytest
from helpers import assert_allclose

import jaxfem as fem

MESH = fem.unit_square(1)
SERIES = pytest.mark.parametrize("name", ["run.pvd", "run.xdmf"])


def run(*values, mesh=MESH):
    return {"u": [fem.Function(fem.FunctionSpace(mesh), [k] * 4) for k in values], "times": values}


@SERIES
def test_a_series_keeps_the_points_of_each_step(name, tmp_path):
    steps = [run(1.0, mesh=MESH.with_points(MESH.points + k))["u"][0] for k in range(3)]
    fem.write(tmp_path / name, still=run(1, 2, 3)["u"], moving=steps)
    for k, u in enumerate(fem.read_fields(tmp_path / name)["moving"]):
        assert_allclose(u.space.mesh.points, MESH.points + k)


@SERIES
def test_a_file_of_anyone_else_is_spared(name, tmp_path):
    fem.write(tmp_path / "run_0001.vtu", MESH)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["data0"] = [1, 2]
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    fem.write(tmp_path / name, **run(1, 2))
    names = set(tmp_path.iterdir())
    fem.write(tmp_path / name, **run(3, 4))
    assert {file: file.read_bytes() for file in before} == before and set(
        tmp_path.iterdir()
    ) == names
    assert fem.read_fields(tmp_path / name)["u"][1].values[0] == 4


def test_data_that_was_added_to_our_own_file_is_spared(tmp_path):
    fem.write(tmp_path / "run.xdmf", MESH)
    with h5py.File(tmp_path / "run.h5", "a") as file:
        file["notes"] = [1]
    fem.write(tmp_path / "run.xdmf", MESH)
    with h5py.File(tmp_path / "run.h5") as file:
        assert "notes" in file


@SERIES
def test_wherever_it_is_interrupted_a_series_is_all_old_or_all_new(name, tmp_path, monkeypatch):
    seen = set()
    for allowed in range(6):
        fem.write(tmp_path / name, **run(1, 2, 3))
        count, replace = itertools.count(), os.replace

        def failing(*paths, count=count, allowed=allowed, replace=replace):
            if next(count) == allowed:
                raise KeyboardInterrupt
            replace(*paths)

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(os, "replace", failing)
            fem.write(tmp_path / name, **run(7, 8, 9))
        series = fem.read_fields(tmp_path / name)
        seen.add((*series.times, *(float(u.values[0]) for u in series["u"])))
    assert seen == {(1, 2, 3) * 2, (7, 8, 9) * 2}
    fem.write(tmp_path / name, **run(1, 2, 3))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("read", [fem.read_mesh, fem.read_fields])
def test_a_file_is_read_while_another_process_ends_its_write(read, tmp_path, monkeypatch):
    path, replace, opened = tmp_path / "run.xdmf", os.replace, h5py.File
    fem.write(path, **run(1))

    def pause(*paths):
        replace(*paths)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", pause)
        fem.write(path, **run(7))
    (hidden,) = tmp_path.glob(".*.h5")

    def too_late(*arguments):
        monkeypatch.undo()
        fem.write(path, **run(7))
        return opened(*arguments)

    monkeypatch.setattr(h5py, "File", too_late)
    found = read(path)
    assert not hidden.exists()
    assert found.num_cells == 2 if read is fem.read_mesh else found["u"][0].values[0] == 7


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@SERIES
def test_private_files_stay_private(name, tmp_path):
    fem.write(tmp_path / name, **run(1))
    for file in tmp_path.iterdir():
        file.chmod(0o640)
    fem.write(tmp_path / name, **run(1, 2))
    assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o640}


def test_what_a_mask_hides_is_nan(tmp_path):
    values = np.ma.masked_less([2, -1], 0)
    fem.write(tmp_path / "masked.vtu", MESH, k=values)
    for k in fem.read_fields(tmp_path / "masked.vtu")["k"], fem.per_cell(MESH, values):
        assert k.values[0] == 2 and np.isnan(k.values[1])


def test_a_file_that_is_cut_between_its_cells_is_noticed(tmp_path):
    (tmp_path / "cut.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,1,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
    )
    with pytest.warns(UserWarning, match="cut short"):
        fem.read_mesh(tmp_path / "cut.inp")
    text = "Dimension 2\nVertices 4\n0 0 0\n1 0 0\n0 1 0\n1 1 0\nTriangles 1\n1 2 3 0\n"
    (tmp_path / "cut.mesh").write_text(text)
    with pytest.raises(fem.MeshError, match="cut short"):
        fem.read_mesh(tmp_path / "cut.mesh")
