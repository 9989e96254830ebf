"""The ways in which real files differ, each written here or by the program that it comes from."""

import json
import re
import warnings

import h5py
import meshio
import numpy as np
import pytest
from helpers import (
    ROOT,
    assert_allclose,
    assert_array_equal,
    hybrid,
    load_gmsh,
    shared,
    sizes,
    with_nan_as,
)
from sample_files import GMSH_1, XDMF, add_array, linear, vtk_data, vtk_write
from vtkmodules.vtkCommonDataModel import vtkImageData

import jaxfem as fem

EXPECTED = ROOT.parent / "shared/data/small_files/expected.json"
SMALL_FILES = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else {"none": {}}
NODES = "*Node\n" + "".join(f"{i + 1}, {i // 2}, {i % 2}\n" for i in range(8))
STRIP = NODES + "*Element, type={}, elset=all\n1, 1, 3, 4, 2\n2, 3, 5, 6, 4\n3, 5, 7, 8, 6\n"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


def listed(groups):
    return {name: np.sort(members).tolist() for name, members in groups.items()}


@pytest.mark.parametrize("name", SMALL_FILES)
def test_small_files(name):
    path, expected = shared(f"small_files/{name}"), SMALL_FILES[name]
    if "refuse" in expected:
        with pytest.raises(fem.MeshError, match=f"{name}: .*({'|'.join(expected['refuse'])})"):
            fem.read_mesh(path)
        return
    fields = fem.read_fields(path)
    others = [fem.from_meshio(meshio.read(path))] if "via" in expected else []
    for mesh in fem.read_mesh(path), *others:
        topology = mesh._topology
        assert {block.type: len(block.nodes) for block in topology.blocks} == expected["cells"]
        assert mesh.dim == expected["space_dim"]
        assert_allclose(sizes(mesh)[0].sum(), expected["measure"], 1e-8)
        outside = sizes(mesh, topology.boundary.sides)[0].sum()
        assert_allclose(outside, expected["boundary_measure"], 1e-8)
        for key, group in expected.get("groups", {}).items():
            kind = {0: "cell", 1: "facet"}.get(expected["dim"] - group["dim"], "point")
            key = int(key) if key.isdigit() else key.removeprefix("nset:")
            members = mesh._groups.members[kind][key]
            if kind == "facet":
                weights, centres = sizes(mesh, members)
            else:
                every = sizes(mesh) if kind == "cell" else (np.ones(len(mesh.points)), mesh.points)
                weights, centres = (values[members] for values in every)
            assert len(members) == group["count"]
            assert_allclose(weights @ centres / weights.sum(), group["centroid"], 1e-7, 1e-9)
    assert_array_equal(fields.times, expected.get("times"))
    for key, field in expected.get("fields", {}).items():
        steps = zip(fields.times, fields[key]) if "times" in expected else [(0, fields[key])]
        for t, u in steps:
            at = u.space.points if field["at"] == "points" else sizes(mesh)[1]
            x, y, z = np.pad(at, ((0, 0), (0, 3 - mesh.dim))).T
            exact = eval(field["formula"], {"x": x, "y": y, "z": z, "t": t})
            exact = np.stack(np.broadcast_arrays(*exact), 1) if isinstance(exact, tuple) else exact
            assert_allclose(u.values, exact, 1e-7, 1e-9)


def test_an_assemblys_set_hides_a_parts(saved):
    part = f"*Part, name=P\n{STRIP.format('CPS4')}*Nset, nset=all, gen\n1, 7, 2\n*End Part\n"
    sets = "*Elset, els=ALL, inst=I\n3\n*Surf, name=end\nall, S2\nI.all, S1\n"
    assembly = f"*Assembly\n*Instance, name=I, part=P\n*End Instance\n{sets}*End Assembly\n"
    mesh = fem.read_mesh(saved("a.inp", part + assembly))
    assert listed(mesh.cell_groups) == {"I.all": [0, 1, 2], "all": [2]}
    assert listed(mesh.point_groups) == {"all": [0, 2, 4, 6]}
    assert listed(mesh.facet_groups) == {"end": [[0, 2], [2, 4], [4, 6], [6, 7]]}


@pytest.mark.parametrize(
    ("kind", "face", "edge"),
    [("CPS4", "S3", [1, 3]), ("S4R", "S3", [0, 2]), ("S4", "S6", [0, 1]), ("S4", "E3", [1, 3])]
    + [("S4", face, None) for face in ("S1", "S2", "SPOS", "")],
)
def test_faces_of_plane_elements_and_shells(kind, face, edge, saved):
    mesh = fem.read_mesh(saved("a.inp", f"{STRIP.format(kind)}*Surface, name=s\n1, {face}\n"))
    assert listed(mesh.facet_groups) == ({"s": [edge]} if edge else {})
    assert listed(mesh.cell_groups).get("s") == (None if edge else [0])


def test_what_follows_an_elements_nodes(saved):
    # Five lines of six numbers would pass for six lines of five.
    rows = [f"{k + 1}, {2 * k + 1}, {2 * k + 3}, {2 * k + 4}, {2 * k + 2}" for k in range(5)]
    head = "*Node\n" + "".join(f"{i + 1}, {i // 2}, {i % 2}\n" for i in range(12))
    head += "*Element, type=CPS4\n"
    mesh = fem.read_mesh(saved("a.inp", head + ", 1,\n".join([*rows, ""])))
    assert_allclose(sizes(mesh)[0], np.ones(5))
    for body, message in [
        (f"{rows[0]}, {rows[1]}\n{rows[2]}\n", "too many"),
        (f"{rows[0][:-3]}\n{rows[1]}, 1\n{rows[2]}\n", "cut short"),
        (f"{rows[0]}\n*Surface, name=s\n1, S5\n", "face S5 of a CPS4"),
    ]:
        with pytest.raises(fem.MeshError, match=message):
            fem.read_mesh(saved("a.inp", head + body))


def test_a_part_with_no_end_is_read_unless_it_is_cut_short(saved):
    deck = "*Part, name=P\n" + STRIP.format("CPE4")
    assert fem.read_mesh(saved("a.inp", deck + "*Material, name=steel\n")).num_cells == 3
    with pytest.warns(UserWarning, match="may be cut short"):
        assert listed(fem.read_mesh(saved("a.inp", deck)).cell_groups) == {"all": [0, 1, 2]}
    with pytest.raises(fem.MeshError, match="cut short"):
        fem.read_mesh(saved("a.inp", deck.removesuffix("3, 5, 7, 8, 6\n")))


@pytest.mark.parametrize(("z", "dim"), [("6e-17", 2), ("1e-9", 3)])
def test_rounding_does_not_lift_a_mesh_out_of_its_plane(z, dim, saved):
    mesh = fem.read_mesh(saved("a.msh", GMSH_1.replace("3 1 1 0", f"3 1 1 {z}")))
    assert mesh.dim == dim and listed(mesh.cell_groups) == {4: [0], 6: [1]}


def test_medit_skips_no_cells(saved):
    corners = "".join(f"{x} {y} {z} 0\n" for x, y, z in fem.ReferenceCell("hexahedron").vertices)
    head = f"Dimension 3\nVertices 8\n{corners}Quadrilaterals 1\n1 2 3 4 5\nRidges 0\n"
    for word in "Hexaedra", "Hexahedra", "HEXAHEDRONS":
        mesh = fem.read_mesh(saved("a.mesh", f"{head}{word} 1\n1 2 3 4 5 6 7 8 9\nEnd"))
        assert list(mesh.cell_groups) == [9] and list(mesh.facet_groups) == [5]
    with pytest.raises(fem.MeshError, match="unsupported cell type: hexahedraq3"):
        fem.read_mesh(saved("a.mesh", f"{head}HexahedraQ3 1\n1 2 3\nEnd"))


@pytest.mark.parametrize(
    "names",
    [("Stage", "MaterialIds"), ("identity", "cell_tags"), ("RegionId", "mat"), ("Tref", "a:ref")],
)
def test_the_field_most_like_a_material_gives_plain_numbers(names):
    square = fem.unit_square(1)
    on_cells = {names[0]: [np.array([1, 1])], names[1]: [np.array([1, 2])]}
    mesh = fem.from_meshio(meshio.Mesh(square.points, [("triangle", square.cells)], {}, on_cells))
    assert listed(mesh.cell_groups) == {1: [0], 2: [1], f"{names[0]}=1": [0, 1]}


def test_polygonal_data_keeps_each_value_on_its_cells(tmp_path):
    vtk_write(path := tmp_path / "a.vtk", vtk_data("PolyData"), binary=False)
    text = path.read_text()
    lines = re.search(r"LINES.*?(?=POLYGONS)", text, re.S)[0]
    path.write_text(text.replace(lines, "").replace("CELL_DATA", lines + "CELL_DATA"))
    mesh, material = fem.read_mesh(path), fem.read_fields(path)["material"]
    assert listed(mesh.facet_groups) == {1: [[0, 2], [2, 4]]}
    assert_allclose(np.bincount(np.asarray(material, int), sizes(mesh)[0]), [0, 0, 1, 1.25, 2])


@pytest.mark.parametrize("name", ["a.vti", "a.vtk"])
def test_an_image_from_a_scanner(name, tmp_path):
    image, grey = vtkImageData(), np.random.default_rng(0).integers(0, 200, 1200, np.uint8)
    image.SetDimensions(10, 12, 10)
    image.SetSpacing(1e-3, 1e-3, 2e-3)
    image.SetDirectionMatrix(
        *([0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1] if name == "a.vti" else np.eye(3).ravel())
    )
    add_array(image.GetPointData(), "grey", grey)
    image.GetPointData().SetActiveScalars("grey")
    vtk_write(tmp_path / name, image, binary=False)
    u = fem.read_fields(tmp_path / name)["grey"]
    assert_allclose(u.space.points, [image.GetPoint(i) for i in range(1200)], atol=1e-15)
    assert_array_equal(u.values, grey)
    assert not u.space.mesh.point_groups


def test_partitions_are_joined_without_their_ghosts(tmp_path, saved):
    whole = fem.unit_square(4)
    x, u = whole.centroids[:, 0], linear(whole.points)
    for k, (own, held) in enumerate([(x < 0.5, x < 0.75), (x > 0.5, x > 0.25)]):
        used, cells = np.unique(whole.cells[held], return_inverse=True)
        points = np.pad(whole.points[used] * (1 + 2e-16 * k), ((0, 0), (0, 1)))
        stale = ~np.isin(used, whole.cells[own])
        on_cells = {"vtkGhostType": [np.uint8(~own[held])], "x": [np.where(own, x, -1)[held]]}
        piece = meshio.Mesh(points, [("triangle", cells)], {"u": u[used] - stale}, on_cells)
        meshio.write(tmp_path / f"{k}.vtu", piece)
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    saved("a.pvtu", f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    step = '<DataSet timestep="2" file="a.pvtu"/>'
    fields = fem.read_fields(saved("a.pvd", f"<VTKFile><Collection>{step}</Collection></VTKFile>"))
    assert list(fields) == ["u", "x"] and fields.times.tolist() == [2]
    mesh = fields["u"][0].space.mesh
    assert (len(mesh.points), mesh.num_cells, mesh.cell_groups) == (25, 32, {})
    assert_allclose(fields["u"][0].values, linear(mesh.points))
    assert_allclose(fields["x"][0].values, mesh.centroids[:, 0])


def test_a_crack_that_reaches_another_piece_gets_a_warning(tmp_path, saved):
    x = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 0], [1, -1, 0]], float)
    for k, (points, cells) in enumerate(
        [(x, [[0, 1, 2], [0, 4, 3]]), ([2, 0, 0] - x[:3] * [1, -1, 1], [[0, 1, 2]])]
    ):
        meshio.write(tmp_path / f"{k}.vtu", meshio.Mesh(points, [("triangle", cells)]))
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    path = saved("a.pvtu", f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    with pytest.warns(UserWarning, match=r"several points at \(1, 0, 0\)"):
        assert len(fem.read_mesh(path).points) == 7


def test_parts_of_a_step_may_be_one_mesh_with_different_fields(tmp_path, saved):
    square = fem.unit_square(1)
    for file, name, scale in ("a", "u", 1), ("b", "v", 2), ("c", "u", 3):
        fem.write(tmp_path / f"{file}.vtu", square, **{name: scale * linear(square.points)})

    def read(files):
        parts = "".join(f'<DataSet file="{file}.vtu"/>' for file in files)
        return fem.read_fields(
            saved("a.pvd", f"<VTKFile><Collection>{parts}</Collection></VTKFile>")
        )

    fields = read("ab")
    assert_array_equal([fields["u"], fields["v"]], [[0, 1, 2, 3], [0, 2, 4, 6]])
    with pytest.warns(UserWarning, match="'u' has different values"):
        assert_array_equal(read("ac")["u"], [0, 1, 2, 3])
    with pytest.warns(UserWarning, match="'u' is given twice at one time"):
        assert fem.read_fields(saved("a.xdmf", XDMF.replace(">0 0.5<", ">1 1<"))).times == [1]


def test_xdmf_with_tags_references_and_slabs(saved):
    fields = fem.read_fields(saved("a.xdmf", XDMF))
    mesh = fields["u"][0].space.mesh
    assert listed(mesh.cell_groups) == {4: [0], 6: [1], "zones=6": [0]}
    assert listed(mesh.facet_groups) == {8: [[0, 1]]} and fields.times.tolist() == [0, 0.5]
    assert_allclose(fields["u"][1].values, linear(mesh.points) + 0.5)


def test_xdmf_bodies_partitions_and_alternatives(saved):
    def document(shift, collection):
        grids = "".join(
            f"""<Grid><Topology Type="Quadrilateral"><DataItem>0 1 2 3</DataItem></Topology>
            <Geometry Type="XY"><DataItem>{x} 0 {x + 1} 0 {x + 1} 1 {x} 1</DataItem></Geometry>
            </Grid>"""
            for x in (0, shift)
        )
        grids = f'<Grid GridType="Collection">{grids}</Grid>' if collection else grids
        return saved("a.xdmf", f"<Xdmf><Domain>{grids}</Domain></Xdmf>")

    assert len(fem.read_mesh(document(2, False)).points) == 8
    assert len(fem.read_mesh(document(1, True)).points) == 6
    with pytest.warns(UserWarning, match="grids that overlap"):
        assert fem.read_mesh(document(0.5, False)).num_cells == 1


@pytest.mark.parametrize("order", [1, 2, -2])
def test_hybrid_meshes_and_views_that_gmsh_writes(order, tmp_path):
    gmsh, source = load_gmsh(), hybrid(shake=0.2)
    gmsh.initialize(interruptible=False)
    try:
        option, model = gmsh.option.setNumber, gmsh.model
        option("General.Terminal", 0)
        model.add("body")
        model.addDiscreteEntity(3, 1)
        model.mesh.addNodes(3, 1, 3 + 2 * np.arange(len(source.points)), source.points.ravel())
        for name, number in ("hexahedron", 5), ("wedge", 6), ("pyramid", 7), ("tetra", 4):
            model.mesh.addElementsByType(1, number, [], 3 + 2 * source.cells[name].ravel())
        model.addPhysicalGroup(3, [1], name="pièce")
        option("Mesh.SecondOrderIncomplete", order < 0)
        model.mesh.setOrder(abs(order))
        tags, x, _ = model.mesh.getNodes()
        view, times = gmsh.view.add("u"), []
        formats = [("med", 4.1, 0), ("msh", 2.2, 0), ("msh", 2.2, 1), ("msh", 4.1, 1)]
        for suffix, version, binary in formats[order == 2 :]:  # MED has no pyramid of 14 nodes.
            t, values = len(times) + 0.5, linear(x.reshape(-1, 3))
            gmsh.view.addHomogeneousModelData(view, len(times), "", "NodeData", tags, t * values, t)
            times.append(t)
            option("Mesh.MshFileVersion", version)
            option("Mesh.Binary", binary)
            gmsh.view.write(view, str(path := tmp_path / f"a.{suffix}"))
            if suffix == "msh":  # This repeats the mesh.
                gmsh.view.write(view, str(path), append=True)
            fields = fem.read_fields(path)
            assert_array_equal(fields.times, times if times[1:] else None)
            u = fields["u"][-1] if times[1:] else fields["u"]
            assert_allclose(u.values, t * linear(u.space.points), 0, 1e-13)
            assert_allclose(np.sort(sizes(u.space.mesh)[0]), np.sort(sizes(source)[0]))
            assert len(u.space.mesh.cell_groups["pièce"]) == 34
        for version in 1, 4:
            option("Mesh.MshFileVersion", version)
            option("Mesh.Binary", 0)
            gmsh.write(str(path))
            assert_allclose(np.sort(sizes(fem.read_mesh(path))[0]), np.sort(sizes(source)[0]))
    finally:
        gmsh.finalize()


def test_med_families_and_fields_on_a_part(tmp_path):
    square = fem.unit_square(1)
    blocks = [("line", [[0, 1]]), ("triangle", square.cells)]
    on_cells = {"cell_tags": [[-3], [-1, -2]], "k": [[0.0], [3.0, 4.0]]}
    m = meshio.Mesh(square.points, blocks, {"point_tags": [1, 0, 0, 1]}, on_cells)
    m.cell_tags, m.point_tags = {-1: ["a", "all"], -2: ["all"], -3: ["wall"]}, {1: ["pins"]}
    meshio.write(path := tmp_path / "a.med", m)
    for mesh in fem.read_mesh(path), fem.from_meshio(meshio.read(path)):
        assert listed(mesh.cell_groups).items() >= {"a": [0], "all": [0, 1]}.items()
        assert listed(mesh.facet_groups)["wall"] == [[0, 1]]
        assert listed(mesh.point_groups)["pins"] == [0, 3]
    with h5py.File(path, "a") as file:
        del next(iter(file["CHA/k"].values()))["MAI.SE2"]
    assert_array_equal(fem.read_fields(path)["k"].values, [3, 4])


@pytest.mark.parametrize("interlaced", [False, True])
def test_med_6_says_how_each_table_is_laid_out(interlaced, tmp_path):
    source = fem.unit_cube(1)
    blocks, flow = [("tetra", source.cells)], source.points * [1, 2, 3]
    meshio.write(path := tmp_path / "a.med", meshio.Mesh(source.points, blocks, {"flow": flow}))

    def mark(name, table):
        if columns := {"COO": 3, "NOD": 4, "CO": 3}.get(name.rpartition("/")[2]):
            table.attrs["ILC"] = int(not interlaced)
            table[:] = table[:].reshape(columns, -1).T.ravel() if interlaced else table[:]

    with h5py.File(path, "a") as file:
        file.visititems(mark)
    u = fem.read_fields(path)["flow"]
    assert_array_equal(u.space.mesh.points, source.points)
    assert_array_equal(np.sort(u.space.mesh.cells), np.sort(source.cells))
    assert_array_equal(u.values, flow)


def test_gmsh_4_2_lists_what_is_embedded_in_each_entity(saved):
    text = """$MeshFormat\n4.2 0 8\n$EndMeshFormat
        $Entities\n1 0 2 0\n9 0 1 0 0
        1 0 0 0 1 1 0 1 5 0 1 0 9
        2 0 0 0 1 1 0 1 6 0 0\n$EndEntities
        $Nodes\n1 4 1 4\n2 1 0 4\n1 2 3 4\n0 0 0 1 0 0 1 1 0 0 1 0\n$EndNodes
        $Elements\n2 2 1 2\n2 1 2 1\n1 1 3 4\n2 2 2 1\n2 1 2 3\n$EndElements\n"""
    assert listed(fem.read_mesh(saved("a.msh", text)).cell_groups) == {5: [0], 6: [1]}


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_physical_groups_outlast_a_conversion(suffix, tmp_path):
    """Gmsh's own VTU files have the same arrays as meshio's."""
    square, path = fem.unit_square(1), tmp_path / f"a.{suffix}"
    blocks = [("line", [[0, 1]]), ("triangle", square.cells)]
    tags = {"gmsh:physical": [[3], [1, 2]], "gmsh:geometrical": [[7], [8, 9]]}
    meshio.write(path, meshio.Mesh(square.points, blocks, cell_data=tags))
    mesh = fem.read_mesh(path)
    assert listed(mesh.cell_groups) == {1: [0], 2: [1]}
    assert listed(mesh.facet_groups) == {3: [[0, 1]]}

    tags = {"gmsh:physical": [[0, 0]], "region": [[4, 5]]}
    meshio.write(path, meshio.Mesh(square.points, blocks[1:], cell_data=tags))
    assert listed(fem.read_mesh(path).cell_groups) == {4: [0], 5: [1]}


def gmsh_view(kind, name, step, rows):
    lines = "".join(f"{tag} {value}\n" for tag, value in rows.items())
    return f'${kind}\n1\n"{name}"\n1\n{step / 2}\n3\n{step}\n1\n{len(rows)}\n{lines}$End{kind}\n'


def test_fields_with_gaps_say_so(saved):
    both = {2: 1.0, 3: 2.0}
    views = [("a", 0, both), ("a", 1, both), ("b", 1, {3: 5.0})]
    path = saved("a.msh", GMSH_1 + "".join(gmsh_view("ElementData", *view) for view in views))
    with pytest.warns(UserWarning, match="'b' has no value in part"):
        fields = fem.read_fields(path)
    assert fields["b"][0] is None and fields.times.tolist() == [0, 0.5]
    assert_array_equal(with_nan_as(9, fields["b"][1].values), [9, 5])
    with pytest.warns(UserWarning, match="'a' is left out, since it is on facets"):
        assert not fem.read_fields(
            saved("a.msh", GMSH_1 + gmsh_view("ElementData", "a", 0, {1: 1}))
        )
    for text, message in [
        (gmsh_view("ElementData", "a", 0, {3: 1.0, 4: 2.0}), "names element 4"),
        ("".join(gmsh_view("NodeData", "a", 0, {1: v}) for v in (1, 2)), "two fields are named"),
    ]:
        with pytest.raises(fem.MeshError, match=message):
            fem.read_fields(saved("a.msh", GMSH_1 + text))
        assert fem.read_mesh(saved("a.msh", GMSH_1 + text)).num_cells == 2


@pytest.mark.parametrize("name", ["a.stl", "a.ply", "a.bdf", "a.vol", "a.vol.gz", "a.avs", "a.tec"])
def test_other_extensions_go_to_meshio(name, tmp_path, capsys):
    square = fem.unit_square(2)
    points = np.pad(square.points, ((0, 0), (0, 1)))
    with warnings.catch_warnings(action="ignore"):
        meshio.write(path := tmp_path / name, meshio.Mesh(points, [("triangle", square.cells)]))
    capsys.readouterr()
    assert_allclose(sizes(fem.read_mesh(path))[0], np.full(8, 1 / 8))
    path.write_bytes(b"ply?\n")
    with pytest.raises(fem.MeshError, match=name):
        fem.read_mesh(path)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mesh", "MFEM mesh v1.0\n\ndimension\n1\n", "not a Medit file, but an MFEM mesh"),
        ("a.mesh", "3\n0 0\n1 0\n0 1\n1\n1 1 2 3\n", "Netgen"),
        ("a.msh", '(0 "grid")\n(2 3)\n', "Fluent"),
        ("a.msh", "3 1 0\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", "FreeFem"),
        ("a.msh", "MESH dimension 2 ElemType Triangle Nnode 3\n", "GiD"),
        ("a.inp", "3 1 0 0 0\n1 0 0 0\n", "AVS UCD"),
        ("a.inp", "[TITLE]\npipes\n", "EPANET"),
        ("a.vtk", GMSH_1, "Gmsh file. Rename it to end in .msh"),
        ("a.vtu", "version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.xdmf", " \n", "empty"),
        ("a.txt", GMSH_1, "extension"),
    ],
)
def test_another_format_is_named(name, text, message, saved):
    with pytest.raises(fem.MeshError, match=message):
        fem.read_mesh(saved(name, text))
