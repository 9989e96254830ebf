"""What `write` wrote comes back."""

import h5py
import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from helpers import (
    assert_allclose,
    assert_array_equal,
    check_derivatives,
    curved,
    hybrid,
    mixed,
    unit,
    with_nan_as,
)
from sample_files import linear
from vtkmodules.vtkCommonTransforms import vtkTransform
from vtkmodules.vtkFiltersGeneral import vtkTransformFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

import jaxfem as fem
from jaxfem.io import record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARE = fem.unit_square(2)
MESHES = {
    "line": unit("interval", 3),
    "curved and mixed": curved(mixed(2), 3),
    "hybrid": hybrid(),
    "curved hybrid": curved(hybrid()),
    "unused points": fem.Mesh([[9, 9], *SQUARE.points], SQUARE.cells + 1),
    "flat in space": fem.Mesh(np.pad(SQUARE.points, ((0, 0), (0, 1))), SQUARE.cells),
}


def noise(V):
    return fem.Function(V, np.random.default_rng(0).normal(size=(V.num_nodes, *V.shape)))


def assert_same(back, u):
    """The same tree has the same space, mesh and groups."""
    assert jax.tree.structure(back) == jax.tree.structure(u) and type(back.space) is type(u.space)
    assert_array_equal(back.values, u.values)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize("name", MESHES)
def test_each_function_comes_back_in_its_space(name, suffix, tmp_path):
    mesh = MESHES[name].with_groups(cells={4: [1]}, facets={"all": fem.BOUNDARY}, points={"p": [0]})
    equispaced = lambda cell, degree: fem.LagrangeElement(cell, degree, "equispaced")
    spaces = [
        fem.FunctionSpace(mesh, 1, 2),
        fem.FunctionSpace(mesh, 0, (2, 2), fem.DiscontinuousElement),
        fem.FunctionSpace(mesh, 2, 1),
        fem.QuadratureSpace(mesh, 2, (3, 2)),
        fem.ConstantSpace(mesh, 4),
        fem.FunctionSpace(mesh, 4),
        fem.FunctionSpace(mesh, 3, family=equispaced),
        fem.FunctionSpace(mesh, 1, family=fem.DiscontinuousElement),
    ]
    for count in 2, 3, len(spaces):  # Each is drawn in another way.
        written = {f"u{k}": noise(V) for k, V in enumerate(spaces[:count])}
        if name != "line":  # Its means would be compiled for each mesh.
            written.pop("u3", None)
        fem.write(path := tmp_path / f"out{suffix}", **written)
        for fields in fem.read_fields(path), fem.read_fields(path, mesh):
            assert list(fields) == list(written) and fields.times is None
            for key, u in written.items():
                assert_same(fields[key], u)
        assert jax.tree.structure(fem.read_mesh(path)) == jax.tree.structure(mesh)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_series_comes_back_and_can_be_written_again(suffix, tmp_path, float32):
    u, k = noise(fem.FunctionSpace(SQUARE, 2, periodic={"left": "right"})), np.arange(8)
    steps = [fem.Function(u.space, np.asarray(u) * t) for t in (1, 2, 3)]
    fem.write(tmp_path / f"a{suffix}", u=steps, k=k, times=[0, 1e-9, 0.1])
    fields = fem.read_fields(tmp_path / f"a{suffix}")
    fem.write(tmp_path / f"b{suffix}", times=fields.times, **fields)
    again = jax.jit(lambda fields: fields)(fem.read_fields(tmp_path / f"b{suffix}"))
    assert again.times.tolist() == [0, 1e-9, 0.1] and again["u"][0].values.dtype == np.float32
    for back, step in zip(again["u"], steps, strict=True):
        assert_same(back, step)
    assert_array_equal(again["k"], [k] * 3)


def test_arrays_and_elements_with_a_basis_of_their_own(tmp_path):
    class Doubled(fem.DiscontinuousElement):
        def tabulate(self, points, grad=False):
            return 2 * super().tabulate(points, grad)

    X = fem.LagrangeElement("quad", 2).nodes[:8]
    mesh = fem.Mesh(X + 0.1 * X[:, ::-1] ** 2, [range(8)])
    u = noise(fem.FunctionSpace(mesh, 1, family=Doubled))
    fem.write(tmp_path / "a.vtu", u=u, x=linear(mesh.points))
    fields = fem.read_fields(tmp_path / "a.vtu")
    assert_allclose(fields["u"].values, 2 * np.asarray(u))
    assert_allclose(fields["x"].values, linear(fields["x"].space.points), atol=1e-14)


def test_a_given_mesh_may_number_and_share_its_points_otherwise(tmp_path):
    x = np.pad(SQUARE.points[SQUARE.cells].reshape(-1, 2), ((0, 0), (0, 1))).astype(np.float32)
    on_points = {"smooth": linear(x), "broken": np.arange(24.0)}
    apart = meshio.Mesh(x, [("triangle", np.arange(24).reshape(8, 3))], on_points)
    meshio.write(path := tmp_path / "a.vtu", apart)
    with pytest.warns(UserWarning, match="touch"):
        fields = fem.read_fields(path, SQUARE)
    assert_same(fields["smooth"], fem.Function(fem.FunctionSpace(SQUARE), linear(SQUARE.points)))
    W = fem.FunctionSpace(SQUARE, 1, family=fem.DiscontinuousElement)
    assert_same(fields["broken"], fem.Function(W, np.arange(24)))


def test_another_mesh_is_refused(tmp_path):
    moved = SQUARE.with_points(SQUARE.points * 1.001)
    fem.write(path := tmp_path / "a.vtu", u=(u := noise(fem.FunctionSpace(moved, 2))))
    assert_same(fem.read_fields(path, moved)["u"], u)
    shuffled = fem.Mesh(moved.points, SQUARE.cells[::-1])
    for mesh in SQUARE, shuffled, curved(moved), fem.unit_square(3):
        with pytest.raises(fem.MeshError, match="is not the one given"):
            fem.read_fields(path, mesh)
    with pytest.raises(TypeError, match="takes a Mesh"):
        fem.read_fields(path, u.space)


def test_periodic_sides_that_were_moved_out_of_match(tmp_path):
    moved = SQUARE.with_points(SQUARE.points * (1 + SQUARE.points[:, :1] * [0, 1]))
    u = noise(fem.FunctionSpace(moved, periodic={"left": "right"}))
    fem.write(path := tmp_path / "a.vtu", u=u)
    assert_same(fem.read_fields(path, moved)["u"], u)
    with pytest.warns(UserWarning, match="not periodic"):
        back = fem.read_fields(path)["u"]
    assert_array_equal(np.asarray(back)[back.space.cell_nodes], np.asarray(u)[u.space.cell_nodes])


def test_any_name_and_value_comes_back(tmp_path):
    values = np.array([32, 1, np.nan, np.inf, 0, -0.0, 1e-300, 1e300])
    written = dict.fromkeys(["vtkGhostType", "gmsh:a", "cell_group:a", 'é <"a">'], values)
    fem.write(tmp_path / "a.vtu", SQUARE, **written)
    fields = fem.read_fields(tmp_path / "a.vtu")
    assert_array_equal(
        with_nan_as(9, [fields[name] for name in written]), [with_nan_as(9, values)] * 4
    )


def test_fields_are_read_onto_a_traced_mesh(tmp_path):
    V = fem.FunctionSpace(SQUARE, 2)
    fem.write(path := tmp_path / "a.vtu", u=fem.Function(V, V.points[:, 0] ** 2))
    total = lambda s: fem.integrate(
        fem.read_fields(path, SQUARE.with_points(s * SQUARE.points))["u"]
    )
    assert_allclose(check_derivatives(total, 2.0), [4 / 3, 4 / 3])


def test_a_file_that_was_changed_is_read_as_it_is_now(tmp_path):
    u = fem.Function(V := fem.FunctionSpace(SQUARE, 2), linear(V.points))
    fem.write(path := tmp_path / "a.vtu", u=u)
    reader, move, writer = (
        vtkXMLUnstructuredGridReader(),
        vtkTransformFilter(),
        vtkXMLUnstructuredGridWriter(),
    )
    reader.SetFileName(str(path))
    move.SetInputConnection(reader.GetOutputPort())
    move.SetTransform(shift := vtkTransform())
    writer.SetInputConnection(move.GetOutputPort())
    writer.SetFileName(str(path := tmp_path / "b.vtu"))
    writer.Write()
    assert_same(fem.read_fields(path)["u"], u)
    shift.Translate(1, 0, 0)
    writer.Write()
    with pytest.warns(UserWarning, match="mesh was changed"):
        back = fem.read_fields(path)["u"]
    assert_allclose(back.values, linear(back.space.points) - 1)

    fem.write(path := tmp_path / "a.xdmf", u=u)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        (data,) = (data for data in file.values() if data.shape == (25,) and data.dtype == float)
        data[:] = 2 * data[:]
    with pytest.warns(UserWarning, match="fields were changed"):
        assert_allclose(fem.read_fields(path, SQUARE)["u"].values, 2 * np.asarray(u))


def test_a_later_version_is_read_as_a_viewer_would(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(record, "VERSION", record.VERSION + 1)
        fem.write(tmp_path / "a.vtu", SQUARE, k=np.arange(8))
    with pytest.warns(UserWarning, match="later release"):
        assert_array_equal(fem.read_fields(tmp_path / "a.vtu")["k"].values, range(8))


def test_a_fit_resumes_from_a_file(tmp_path):
    V = fem.FunctionSpace(SQUARE, 2)
    solve = lambda m: fem.solve_poisson(
        V, fem.Function(m.space, jnp.exp(m.values)), 1.0, dirichlet=0.0
    )
    data = solve(fem.interpolate(lambda x: x[0], fem.FunctionSpace(SQUARE))).values
    loss = lambda m: jnp.sum((solve(m).values / data.max() - data / data.max()) ** 2)
    first = fem.fit(loss, fem.interpolate(0.0, fem.FunctionSpace(SQUARE)), steps=3, progress=False)
    fem.write(tmp_path / "fit.vtu", m=first.params, u=solve(first.params))
    resumed = fem.fit(loss, fem.read_fields(tmp_path / "fit.vtu")["m"], steps=9, progress=False)
    assert_allclose(resumed.losses[0], first.losses[-1], rtol=1e-12)
    assert resumed.losses[-1] < first.losses[-1] / 10
