import os
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from helpers import CELLS, assert_allclose, curved, hybrid, unit
from sample_files import linear
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import jaxfem as fem

NAME = 'a "<b>" & é/ü'


def vtk_read(path):
    reader = (vtkXMLUnstructuredGridReader if path.suffix == ".vtu" else vtkXdmfReader)()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


def inside_cells(grid, name):
    """A point in each cell, and the value that VTK interpolates there."""
    values, points, found = vtk_to_numpy(grid.GetPointData().GetArray(name)), [], []
    for i in range(grid.GetNumberOfCells()):
        cell, x = grid.GetCell(i), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.31, 0.22], x, weights)
        points.append(x)
        found.append(np.array(weights) @ values[[cell.GetPointId(k) for k in range(len(weights))]])
    return np.array(points), np.array(found)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize("cell", [*CELLS, "wedge"])
def test_vtk_interpolates_what_we_do(cell, suffix, tmp_path):
    for degree in 1, 2, 3, 5:
        mesh = curved(unit(cell, 1), min(degree, 3))
        V = fem.FunctionSpace(mesh, degree)
        u = fem.Function(V, np.sin(2 * V.points.sum(1)))
        fem.write(path := tmp_path / f"out{suffix}", **{NAME: u})
        x, values = inside_cells(vtk_read(path), NAME)
        exact = suffix == ".vtu" or degree <= 2
        assert_allclose(values, u(x[:, : mesh.dim]), atol=1e-10 if exact else 0.03)
        if exact:
            assert_allclose(fem.read_mesh(path).centroids, mesh.centroids, atol=1e-12)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_vtk_shows_a_hybrid_mesh_and_its_groups(suffix, tmp_path):
    mesh = hybrid().with_groups(cells={"low": lambda x: x[2] < 0.5})
    for degree in 1, 2, 3:
        power = degree if suffix == ".vtu" else min(degree, 2)
        u = fem.Function(V := fem.FunctionSpace(mesh, degree), linear(V.points) ** power)
        fem.write(path := tmp_path / f"out{suffix}", u=u)
        x, values = inside_cells(grid := vtk_read(path), "u")
        assert_allclose(values, linear(x) ** power, atol=1e-10)
        assert (
            vtk_to_numpy(grid.GetCellData().GetArray("cell_group:low")) == (x[:, 2] < 0.5)
        ).all()
        (measure := vtkCellSizeFilter()).SetInputData(grid)
        measure.Update()
        volumes = vtk_to_numpy(measure.GetOutput().GetCellData().GetArray("Volume"))
        assert_allclose(np.abs(volumes).sum(), 1)


def test_vectors_cell_data_and_jumps(tmp_path):
    mesh = fem.unit_square(2)
    W = fem.FunctionSpace(mesh, 1, (2,), fem.DiscontinuousElement)
    q = fem.Function(W, np.random.default_rng(0).random((24, 2)))
    fem.write(path := tmp_path / "out.vtu", mesh, q=q, k=np.arange(8), x=mesh.points[:, 0])
    grid = vtk_read(path)
    x, values = inside_cells(grid, "q")
    assert_allclose(values, np.pad(q(x[:, :2]), ((0, 0), (0, 1))))
    assert_allclose(inside_cells(grid, "x")[1], x[:, 0])
    assert_allclose(meshio.read(path).cell_data["k"][0], np.arange(8))


def test_time_series(tmp_path):
    V = fem.FunctionSpace(fem.unit_square(2))
    steps, times = [fem.Function(V, np.full(9, k)) for k in range(3)], [0, 0.5, 2]
    fem.write(tmp_path / "run.pvd", u=steps, times=times)
    entries = list(ElementTree.parse(tmp_path / "run.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == times
    assert_allclose(inside_cells(vtk_read(tmp_path / entries[2].get("file")), "u")[1], 2)
    fem.write(tmp_path / "run.xdmf", u=steps, times=times)
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "run.xdmf"))
    reader.UpdateTimeStep(0.5)
    assert_allclose(inside_cells(reader.GetOutputDataObject(0), "u")[1], 1)
    with pytest.raises(ValueError, match="pvd"):
        fem.write(tmp_path / "run.vtu", u=steps)


@pytest.mark.parametrize("name", ["out.vtu", "out.xdmf"])
def test_a_failed_write_leaves_the_old_file_whole(name, tmp_path, monkeypatch):
    fem.write(tmp_path / name, fem.interval(2))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="per_cell"):
        fem.write(tmp_path / name, fem.interval(5), u=np.ones(3))

    def full(*_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match="no space"):
        fem.write(tmp_path / name, fem.interval(5))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
