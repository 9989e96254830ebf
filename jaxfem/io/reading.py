"""`read_mesh` and `from_meshio`."""

import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import abaqus, gmsh, medit, vtk, vtu, xdmf
from jaxfem.io.contents import Contents, to_mesh
from jaxfem.io.parsing import as_utf8
from jaxfem.io.vtk_cells import from_lagrange
from jaxfem.mesh import Mesh

if TYPE_CHECKING:
    import meshio

# A reader takes a file's bytes, and the folder in which to look for files that it names.
_READERS: dict[str, Callable[[bytes, Path], Contents]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4", ".msh22", ".msh41", ".gmsh"], gmsh.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
    ".inp": abaqus.read,
    ".vtk": vtk.read,
    ".vtu": vtu.read,
    ".mesh": medit.read,
}
# What a reader trips over when a file is damaged in a way that it has no message for.
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    OSError,
    zlib.error,
    lzma.LZMAError,
)


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a Gmsh, Abaqus, VTK, VTU, XDMF or Medit file.

    Args:
        path: The file, whose extension decides the format.

    Returns:
        The mesh, with the file's groups and curved cells.

    Raises:
        MeshError: If the file is missing, damaged or unsupported, or its mesh is not valid.

    Examples:
        >>> fem.write("bar.vtu", fem.interval(4))
        >>> fem.read_mesh("bar.vtu")
        <Mesh of 5 points in 1D, 4 line. Facet groups: left, right.>
    """
    path = Path(path)
    try:
        if not path.is_file():
            raise MeshError("it is a folder." if path.is_dir() else "there is no such file.")
        with np.errstate(all="ignore"):
            return to_mesh(_contents(as_utf8(path.read_bytes()), path), path.name)
    except MeshError as error:
        raise MeshError(f"cannot read {path}: {error}") from None
    except _DAMAGE as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise MeshError(f"cannot read {path}: it is damaged or cut short ({cause}).") from error


def _contents(data: bytes, path: Path) -> Contents:
    if not data or data.isspace():
        raise MeshError("the file is empty.")
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if reader := _READERS.get(path.suffix.lower()):
        return reader(data, path.parent)
    raise MeshError(
        "its extension is none of .msh, .inp, .vtk, .vtu, .xdmf and .mesh. For another format, "
        "use fem.from_meshio(meshio.read(path))."
    )


def from_meshio(m: "meshio.Mesh") -> Mesh:
    """A mesh from meshio, which reads many more formats.

    Args:
        m: A `meshio.Mesh`.

    Returns:
        The mesh. Sets and integer fields become its groups.

    Raises:
        MeshError: If the cells are unsupported or not valid.

    Examples:
        >>> fem.from_meshio(fem.interval(4).to_meshio()).num_cells
        4
    """
    contents = Contents(np.asarray(m.points))
    for block in m.cells:
        name, nodes = block.type, np.asarray(block.data)
        if name.startswith("VTK_LAGRANGE_"):
            shape = name.removeprefix("VTK_LAGRANGE_").lower()
            short = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
            name, nodes = from_lagrange(short.get(shape, shape), nodes, old=True)
        contents.blocks.append((name, nodes))
    for name, parts in m.cell_sets.items():
        if not str(name).startswith("gmsh:"):
            rows = ((k, np.asarray(part, int)) for k, part in enumerate(parts) if part is not None)
            contents.sets[name] += rows
    contents.point_sets = {name: np.asarray(members, int) for name, members in m.point_sets.items()}
    if "gmsh:physical" in m.cell_data:
        pairs = ((np.ravel(value), name) for name, value in m.field_data.items())
        contents.numbers = {(int(v[1]), int(v[0])): name for v, name in pairs if len(v) == 2}
        for k, (block, tags) in enumerate(zip(m.cells, m.cell_data["gmsh:physical"])):
            contents.add_physical(k, block.dim, np.asarray(tags))
    fields = {
        k: list(map(np.asarray, v)) for k, v in m.cell_data.items() if not k.startswith("gmsh:")
    }
    contents.add_fields(fields, {name: np.asarray(values) for name, values in m.point_data.items()})
    return to_mesh(contents, "this mesh")
