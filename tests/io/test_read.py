import json
import warnings

import jax
import numpy as np
import pytest
from helpers import ROOT, assert_allclose, curved, load_gmsh, mixed, shared, sizes, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import DECK, linear, write_all

import jaxfem as fem

EXPECTED = ROOT.parent / "shared/data/meshes/expected.json"
REAL_FILES = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else {"none": {}}
READABLE = [name for name, expected in REAL_FILES.items() if "refuse" not in expected]
if (CORRECTIONS := EXPECTED.with_name("corrections.json")).exists():
    REAL_FILES |= json.loads(CORRECTIONS.read_text())


def size(mesh):
    return sizes(mesh)[0].sum()


def summary(mesh):
    groups = mesh.cell_groups, mesh.facet_groups, mesh.point_groups
    return (
        mesh.num_cells,
        round(size(mesh), 9),
        [{k: len(v) for k, v in named.items()} for named in groups],
    )


@pytest.mark.parametrize("name", REAL_FILES)
def test_b10_real_files(name):
    path, expected = shared(f"meshes/{name}"), REAL_FILES[name]
    if "refuse" in expected:
        with pytest.raises(fem.MeshError) as refusal:
            fem.read_mesh(path)
        assert expected["refuse"] in str(refusal.value) and name in str(refusal.value)
        return
    mesh = fem.read_mesh(path)
    assert {block.type: len(block.nodes) for block in mesh._topology.blocks} == expected["cells"]
    assert mesh.dim == expected["space_dim"]
    assert_allclose(size(mesh), expected["measure"], rtol=1e-8)
    for key, group in expected.get("groups", {}).items():
        named = {0: mesh.cell_groups, 1: mesh.facet_groups}.get(
            expected["dim"] - group["dim"], mesh.point_groups
        )
        key = key.removeprefix("nset:").partition("@")[0]
        assert len(named[int(key) if key.isdigit() else key]) == group["count"]


@pytest.mark.parametrize("name", READABLE)
def test_b10_solutions_on_real_files(name):
    mesh, expected = fem.read_mesh(shared(f"meshes/{name}")), REAL_FILES[name]

    def torsion(degree):
        V = fem.FunctionSpace(mesh, degree)
        return fem.integrate(
            fem.solve_poisson(V, f=1.0, dirichlet=0.0, solver=fem.CG(preconditioner=None))
        )

    boundary, *torsions = jax.jit(
        lambda: [fem.assemble(fem.ds(lambda: 1.0), mesh=mesh), torsion(1), torsion(2)]
    )()
    assert_allclose(boundary, expected["boundary_measure"], rtol=1e-4)
    affine = set(expected["cells"]) <= {"line", "triangle", "tetra"}
    assert_allclose(torsions, list(expected["torsion"].values()), rtol=1e-8 if affine else 3e-3)


@pytest.mark.parametrize("order", [1, 2, -2, 3])
@pytest.mark.parametrize(
    ("dim", "cubes"), [(1, False), (2, False), (2, True), (3, False), (3, True)]
)
def test_files_that_gmsh_writes(dim, cubes, order, tmp_path, capfd):
    gmsh = load_gmsh()
    gmsh.initialize(interruptible=False)
    try:
        option, model = gmsh.option.setNumber, gmsh.model
        option("General.Terminal", 0)
        default = gmsh.option.getNumber("Mesh.MshFileVersion")
        shape = (
            (1, model.occ.addCircle(0, 0, 0, 1))
            if dim == 1
            else (2, model.occ.addDisk(0, 0, 0, 1, 1))
        )
        if dim == 3:
            model.occ.extrude([shape], 0, 0, 1, *([[2], [], True] if cubes else []))
        model.occ.synchronize()
        model.addPhysicalGroup(dim, [1], name="corps é")
        model.addPhysicalGroup(dim, [1], 7)
        model.addPhysicalGroup(dim - 1, [1], 3, name="wall")
        for name, value in (
            ("MeshSizeMax", 0.5),
            ("RecombineAll", cubes),
            ("SecondOrderIncomplete", order < 0),
            ("RecombinationAlgorithm", 3),
        ):
            option(f"Mesh.{name}", value)
        model.mesh.generate(dim)
        model.mesh.setOrder(abs(order))
        (kind,), (tags,), _ = model.mesh.getElements(dim)
        X, weights = model.mesh.getIntegrationPoints(kind, "Gauss10")
        volume = np.sum(model.mesh.getJacobians(kind, X)[1].reshape(len(tags), -1) * weights)
        facets = len(model.mesh.getElements(dim - 1, 1)[1][0])
        for version, binary, everything in [
            (2.2, 0, 0),
            (2.2, 1, 0),
            (4.1, 0, 0),
            (4.1, 1, 0),
            (4.1, 0, 1),
            (default, 0, 0),
            (default, 1, 1),
        ]:
            for name, value in (
                ("MshFileVersion", version),
                ("Binary", binary),
                ("SaveAll", everything),
            ):
                option(f"Mesh.{name}", value)
            gmsh.write(str(tmp_path / "made.msh"))
            mesh = fem.read_mesh(tmp_path / "made.msh")
            assert_allclose(size(mesh), volume, rtol=1e-7)
            assert summary(mesh)[2][:2] == [{"corps é": len(tags), 7: len(tags)}, {"wall": facets}]
            assert len(mesh.with_groups(facets={"n": (3, "wall")}).facet_groups["n"]) == facets
        assert_allclose(size(fem.from_meshio(mesh.to_meshio())), volume, rtol=1e-7)
    finally:
        gmsh.finalize()
    assert capfd.readouterr().out == ""


def test_abaqus_instances_sets_and_surfaces(tmp_path):
    (tmp_path / "deck.inp").write_text(DECK, "utf-8")
    mesh = fem.read_mesh(tmp_path / "deck.inp")
    assert summary(mesh)[:2] == (4, 2) and len(mesh.cell_groups["Café au lait"]) == 4
    assert_allclose(mesh.points[mesh.point_groups["Corners"]], [[3, 0], [3, 1]], atol=1e-14)
    assert_allclose(mesh.points[mesh.facet_groups["One.Floor"]], [[[0, 0], [1, 0]]])
    assert len(mesh.point_groups["Upper"]) == 6


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A small file of each format, as bytes by file name."""
    return (folder := tmp_path_factory.mktemp("samples")), write_all(folder)


SAVES = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "tabs": lambda text: text.replace(" 1", "\t1").replace(", ", ",\t").encode(),
    "fortran": lambda text: (
        text.replace("e-0", "D-0").replace("e+0", "d+0").replace("E0", "D0").encode()
    ),
    "case": lambda text: (
        text.replace("Nodes", "NODES")
        .replace("*Node", "*nODE")
        .replace("CELLS", "cells")
        .replace("Vertices", "vertices")
        .encode()
    ),
    "commas": lambda text: text.replace("30\n", "30,\n").replace("0.\n", "0.,\n").encode(),
}


@pytest.mark.parametrize("save", SAVES)
def test_files_as_people_save_them(save, samples, tmp_path):
    folder, files = samples
    for name, data in files.items():
        expected = summary(fem.read_mesh(folder / name))
        if name.startswith("text"):
            path = tmp_path / f"mön maillage {name.upper()}"
            path.write_bytes(SAVES[save](data.decode()))
            assert summary(fem.read_mesh(path)) == expected, name


def test_every_sample_has_its_cells_and_fields(samples):
    folder, files = samples
    for name in files:
        mesh, fields = fem.read_mesh(folder / name), fem.read_fields(folder / name)
        kinds = {".inp": 2, "Image": 4, "Rectilinear": 9, "Structured": 4, "Poly": 4.25}
        assert_allclose(size(mesh), next((v for k, v in kinds.items() if k in name), 1))
        if name in ("text.inp", "text.mesh", "text1.msh"):
            assert "u" not in fields
            continue
        u = fields["u"] if fields.times is None else fields["u"][0]
        assert_allclose(u.values, linear(u.space.points), atol=1e-14, err_msg=name)
        if "k" in fields and "Poly" not in name:
            assert_allclose(fields["k"].values, linear(mesh.centroids), 1e-10, err_msg=name)


@settings(max_examples=800)
@given(data=st.data())
def test_a_damaged_file_gives_a_mesh_or_a_mesh_error(samples, data):
    folder, files = samples
    name = data.draw(st.sampled_from(sorted(files)))
    at = data.draw(st.integers(0, len(files[name])))
    junk = data.draw(
        st.binary(max_size=4) | st.sampled_from([b"9" * 12, b"-1", b"nan", b"\n", b"\xff" * 8])
    )
    path = folder / f"damaged_{name}"
    path.write_bytes(
        files[name][:at] + junk + files[name][at + data.draw(st.sampled_from([0, 1, 8, 10**6])) :]
    )
    with warnings.catch_warnings(action="ignore"):
        try:
            assert fem.read_mesh(path).num_cells > 0
            fem.read_fields(path)
        except fem.MeshError as error:
            assert path.name in str(error)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("text22.msh", lambda data: b"", "empty"),
        ("text22.msh", lambda data: data[:-30], "cut short"),
        ("text22.msh", lambda data: DECK.encode(), "not a Gmsh file"),
        (
            "text22.msh",
            lambda data: data.replace(b"$Nodes\n9", b"$Nodes\n9999999999999"),
            "claims more",
        ),
        ("text22.msh", lambda data: data.replace(b"5.0000000000000000e-01", b"nan"), "NaN"),
        ("text.inp", lambda data: data.replace(b"20, 30", b"20, 31"), "names node 31"),
        ("text.inp", lambda data: data.replace(b"DC2D3", b"VU3"), "unsupported cell type: VU3"),
        ("text.vtu", lambda data: data.replace(b'Cells="8"', b'Cells="800"'), "claims 800"),
    ],
)
def test_bad_files(name, change, message, samples, tmp_path):
    with pytest.raises(fem.MeshError, match="no such file"):
        fem.read_mesh(tmp_path / name)
    (tmp_path / name).write_bytes(change(samples[1][name]))
    with pytest.raises(fem.MeshError, match=f"{name}.*{message}"):
        fem.read_mesh(tmp_path / name)


@pytest.mark.parametrize("route", ["meshio", "out.vtu", "out.xdmf"])
@pytest.mark.parametrize(
    "bare", [unit("interval", 4), curved(mixed()), curved(unit("hexahedron", 2))]
)
def test_groups_go_both_ways(bare, route, tmp_path):
    mesh = bare.with_groups(
        cells={3: [0, 2], '<"é">': [2]}, facets={"3": fem.BOUNDARY}, points={"p": [0, 1]}
    )
    if route == "meshio":
        back = fem.from_meshio(mesh.to_meshio())
    else:
        fem.write(tmp_path / route, mesh)
        back = fem.read_mesh(tmp_path / route)
    assert_allclose(back.points, mesh.points)
    assert summary(back)[:2] == summary(mesh)[:2] and summary(back)[2][:2] == summary(mesh)[2][:2]
    assert back.point_groups["p"].tolist() == [0, 1]
