"""A small file of each kind that a reader knows, for the tests and for `tools/fuzz_readers.py`."""

import meshio
import numpy as np
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy as legacy
from vtkmodules import vtkIOXML as xml
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray

import jaxfem as fem

DECK = """*Heading
*Part, name=Tile
*Node
10, 0., 0.
20, 1.0E0, 0.
*Node, nset=Upper
30, 1., 1.
40, 0., 1.
99, 5., 5.
*Element, type=DC2D3, elset=Café au lait
7, 10, 20, 30
9, 10, 30,
40
*Surface, name=Floor
7, S1
*End Part
*Assembly, name=All
*Instance, name=One, part=Tile
*End Instance
*Instance, name=Two, part=Tile
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Nset, nset=Corners, instance=Two, generate
10, 20, 10
*End Assembly
"""
GMSH_1 = """$NOD
4
1 0 0 0
2 1 0 0
3 1 1 0
5 0 1 0
$ENDNOD
$ELM
3
1 1 8 1 2 1 2
2 2 4 1 3 1 2 3
3 2 6 1 3 1 3 5
$ENDELM
"""
# A series as PETSc lays it out, and tags as DOLFINx does. The field u is x + 2y + t.
XDMF = """<?xml version="1.0"?>
<!DOCTYPE Xdmf [<!ENTITY Corners "0 0 1 0 1 1 0 1">]>
<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<DataItem Name="cells" NumberType="Float" Dimensions="2 3">0 1 2 0 2 3</DataItem>
<DataItem Name="u" Dimensions="2 4 1">0 1 3 2 0.5 1.5 3.5 2.5</DataItem>
<Grid Name="mesh" GridType="Uniform">
<Topology TopologyType="Triangle" NumberOfElements="2">
<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="cells"]</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="4 2">&Corners;</DataItem></Geometry></Grid>
{tags}
<Grid GridType="Collection" CollectionType="Temporal">
<Time TimeType="List"><DataItem Dimensions="2">0 0.5</DataItem></Time>
{steps}
</Grid></Domain></Xdmf>
""".format(
    tags="\n".join(
        f"""<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="{kind}"><DataItem NumberType="Int">{nodes}</DataItem></Topology>
<Attribute Name="{name}" Center="Cell"><DataItem>{values}</DataItem></Attribute></Grid>"""
        for name, kind, nodes, values in [
            ("zones", "Triangle", "0 1 2", "6"),
            ("cell_tags", "Triangle", "0 2 3 2 0 1", "6 4"),
            ("facet_tags", "PolyLine", "1 0", "8"),
        ]
    ),
    steps="\n".join(
        f"""<Grid><xi:include
xpointer="xpointer(//Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])"/>
<Attribute Name="u"><DataItem ItemType="HyperSlab"><DataItem>{k} 0 0 1 1 1 1 4 1</DataItem>
<DataItem Reference="/Xdmf/Domain/DataItem[2]"/></DataItem></Attribute></Grid>"""
        for k in (0, 1)
    ),
)


def linear(x):
    return x[:, 0] + 2 * x[:, 1] + (3 * x[:, 2] if x.shape[1] > 2 else 0)


def as_points(x):
    points = vtkPoints()
    points.SetData(numpy_to_vtk(np.array(x, float), deep=True))
    return points


def add_array(data, name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    data.AddArray(array)


def vtk_data(kind):
    """With `linear` as u on the points and as k at the means of the cells' vertices."""
    data = getattr(model, f"vtk{kind}")()
    if kind == "PolyData":
        data.SetPoints(as_points([(i // 2, i % 2, 0) for i in range(10)] + [(4.5, 0.5, 0)]))
        data.AllocateEstimate(4, 5)
        for number, nodes in [(4, [0, 2, 4]), (7, [0, 2, 3, 1]), (7, [6, 8, 10, 9, 7])]:
            data.InsertNextCell(number, len(nodes), nodes)
        data.InsertNextCell(6, 6, [3, 2, 5, 4, 7, 6])
    else:
        data.SetExtent(1, 3, 0, 2, 2, 3)
    if kind == "ImageData":
        data.SetOrigin(1, -2, 0.5)
        data.SetSpacing(0.5, 1, 2)
    elif kind == "RectilinearGrid":
        for axis, x in zip("XYZ", ([0, 1, 1.5], [1.0, 2, 3], [0, 3.0])):
            getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(x), deep=True))
    elif kind == "StructuredGrid":
        data.SetPoints(as_points([(i / 2 + j, j, 2 * k) for k, j, i in np.ndindex(2, 3, 3)]))
    x = np.array([data.GetPoint(i) for i in range(data.GetNumberOfPoints())])
    ids = (data.GetCell(i).GetPointIds() for i in range(data.GetNumberOfCells()))
    centres = np.array([x[[c.GetId(k) for k in range(c.GetNumberOfIds())]].mean(0) for c in ids])
    add_array(data.GetPointData(), "u", linear(x))
    add_array(data.GetCellData(), "k", linear(centres))
    add_array(data.GetCellData(), "material", np.arange(1, 5, dtype=np.uint8))
    data.GetCellData().SetActiveScalars("material")
    note = vtkStringArray()
    note.SetName("note")
    note.InsertNextValue("made for a test " * 5)
    data.GetFieldData().AddArray(note)
    return data


def vtk_write(path, data, binary):
    if path.suffix == ".vtk":
        writer = legacy.vtkDataSetWriter()
        writer.SetFileType(2 if binary else 1)
    else:
        writer = xml.vtkXMLDataSetWriter()
        writer.SetDataMode(2 if binary else 0)
        writer.SetEncodeAppendedData(False)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    assert writer.Write()


VTK_KINDS = {"ImageData": "i", "RectilinearGrid": "r", "StructuredGrid": "s", "PolyData": "p"}


def write_all(folder):
    """The names of text files begin with "text". Gives the bytes of each file by its name."""
    mesh = fem.unit_square(2)
    points, tags = np.pad(mesh.points, ((0, 0), (0, 1))), [np.arange(8) // 4 + 1]

    def plain(**on_cells):
        on_cells["k"] = [linear(mesh.centroids)]
        return meshio.Mesh(points, [("triangle", mesh.cells)], {"u": linear(points)}, on_cells)

    for kind, binary in ("text", False), ("binary", True):
        grouped = plain(**{"gmsh:physical": tags, "gmsh:geometrical": tags})
        with np.printoptions(legacy="1.25"):  # meshio writes the repr of each number.
            meshio.gmsh.write(folder / f"{kind}22.msh", grouped, "2.2", binary)
            meshio.gmsh.write(folder / f"{kind}41.msh", plain(), "4.1", binary)
            (early := plain()).cell_data.clear()  # It would not number them like the cells.
            meshio.gmsh.write(folder / f"{kind}40.msh", early, "4.0", binary)
        for name in f"{kind}.vtk", f"{kind}.vtu":
            meshio.write(folder / name, plain(material=tags), binary=binary)
        meshio.write(folder / f"{kind}42.vtk", plain(), "vtk42", binary=binary)
        for title, letter in VTK_KINDS.items():
            for suffix in ".vtk", f".vt{letter}":
                vtk_write(folder / f"{kind}{title}{suffix}", vtk_data(title), binary)
    meshio.write(folder / "text.mesh", meshio.Mesh(points, [("triangle", mesh.cells)]))
    meshio.write(folder / "text.xdmf", plain(), data_format="XML")
    for name, text in ("text.inp", DECK), ("text1.msh", GMSH_1), ("textSeries.xdmf", XDMF):
        (folder / name).write_text(text, "utf-8")
    u = fem.Function(V := fem.FunctionSpace(mesh, 3), linear(V.points))
    fem.write(folder / "own.pvd", u=[u, u])
    fem.write(folder / "own.xdmf", u=u)
    return {p.name: p.read_bytes() for p in sorted(folder.iterdir()) if p.suffix != ".h5"}
