"""Small files that would cost much. Each is read or refused, in little memory."""

import base64
import struct
import tracemalloc
import zlib

import h5py
import pytest

import jaxfem as fem

TRIANGLE = "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3\n1, 1, 2, 3\n"
VTK = "# vtk DataFile Version 4.2\ntitle\nASCII\n"
CELL = "DATASET POLYDATA\nPOINTS 3 float\n0 0 0 1 0 0 0 1 0\nPOLYGONS 1 4\n3 0 1 2\n"
XDMF = """{}<Xdmf><Domain><Grid><Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>
<Geometry>{}</Geometry></Grid></Domain></Xdmf>"""


def packed(claimed):
    """A gigabyte of zeros, in blocks that each claim to hold so many bytes."""
    block = zlib.compress(bytes(2**22))
    header = struct.pack("<259I", 256, claimed, claimed, *[len(block)] * 256)
    text = (base64.b64encode(header) + base64.b64encode(block * 256)).decode()
    return f'<DataArray type="Float64" Name="a" format="binary">{text}</DataArray>'


def vtk_xml(kind, piece):
    grid = f'<{kind}><Piece Extent="0 1 0 1 0 0">{piece}</Piece></{kind}>'
    return f'<VTKFile compressor="vtkZLibDataCompressor">{grid}</VTKFile>'


def includes(levels):
    for k in range(levels):
        yield f"{k}.inc", f"*Include, input={k + 1}.inc\n" * 9
    yield f"{levels}.inc", "\n"
    yield "a.inp", TRIANGLE + "*Include, input=0.inc\n"


CASES = {
    "inflating points": (
        lambda: {"a.vtu": vtk_xml("UnstructuredGrid", f"<Points>{packed(2**22)}</Points>")},
        "expand past the limit of 64 MB",
    ),
    "blocks larger than claimed": (
        lambda: {"a.vtu": vtk_xml("UnstructuredGrid", f"<Points>{packed(24)}</Points>")},
        "not of the size",
    ),
    "inflating field": (
        lambda: {"a.vti": vtk_xml("ImageData", f"<CellData>{packed(2**22)}</CellData>")},
        "claims 1 values for 'a'",
    ),
    "huge grid": (
        lambda: {"a.vtk": VTK + "DATASET STRUCTURED_POINTS\nDIMENSIONS 300 300 300\n"},
        "grid of 26,730,899 cells",
    ),
    "many includes": (lambda: dict(includes(9)), "expand past the limit"),
    "deep includes": (lambda: dict(includes(30)), "limit of 16 levels"),
    "pieces in a circle": (
        lambda: {"a.pvtp": '<VTKFile><PPolyData><Piece Source="a.pvtp"/></PPolyData></VTKFile>'},
        "names itself",
    ),
    "references in a circle": (
        lambda: {"a.xdmf": XDMF.format("", '<DataItem Reference="//Geometry/DataItem"/>')},
        "names itself",
    ),
    "nested entities": (
        lambda: {"a.xdmf": XDMF.format('<!DOCTYPE X [<!ENTITY a "1 "><!ENTITY b "&a;&a;">]>', "")},
        "entity names another",
    ),
    "empty data set": (
        lambda: {"a.xdmf": XDMF.format("", '<DataItem Format="HDF">a.h5:/x</DataItem>')},
        "expand past the limit",
    ),
    "sets times instances": (
        lambda: {
            "a.inp": f"*Part, name=P\n{TRIANGLE}"
            + "*Nset, nset=a\n1\n" * 1000
            + "*End Part\n"
            + "".join(f"*Instance, name={k}, part=P\n*End Instance\n" for k in range(1000))
        },
        "expand past the limit",
    ),
    "doubling sets": (
        lambda: {"a.inp": TRIANGLE + "*Nset, nset=a\n1\n" + "*Nset, nset=a\na\n" * 99},
        None,
    ),
    "huge range": (lambda: {"a.inp": f"{TRIANGLE}*Nset, nset=a, generate\n1, {10**15}\n"}, None),
    "long line": (lambda: {"a.inp": f"*Heading\n{'a*' * 10**6}\n{TRIANGLE}"}, None),
    "much metadata": (lambda: {"a.vtk": VTK + CELL + "METADATA\nINFORMATION 0\n\n" * 5000}, None),
}


@pytest.mark.parametrize("case", CASES)
def test_costly_files(case, tmp_path):
    files, message = CASES[case]
    for name, text in files().items():
        (path := tmp_path / name).write_text(text)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**9, 3), "f8", chunks=True)
    tracemalloc.start()
    try:
        if message:
            with pytest.raises(fem.MeshError, match=message):
                fem.read_fields(path)
        else:
            assert fem.read_mesh(path).num_cells == 1
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_integer_fields_give_groups_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxfem.io.labels._MOST_GROUPS", 2)
    fields = "".join(f"SCALARS {name} int\n7\n" for name in "abc")
    (tmp_path / "a.vtk").write_text(f"{VTK}{CELL}CELL_DATA 1\n{fields}")
    with pytest.warns(UserWarning, match="from 'c' on give no groups"):
        assert list(fem.read_fields(tmp_path / "a.vtk")["c"].space.mesh.cell_groups) == [7, "b=7"]
