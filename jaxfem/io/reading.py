"""`read_mesh`, `read_fields` and `from_meshio`."""

import contextlib
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxfem.core import MeshError, digest
from jaxfem.io import abaqus, gmsh, med, medit, record, through_meshio, vtk, vtk_xml, xdmf
from jaxfem.io.building import Built, build
from jaxfem.io.contents import Contents
from jaxfem.io.fields import Fields, Local, check_equal, drawn_fields
from jaxfem.io.foreign import other_format
from jaxfem.io.replacing import again_if_replaced
from jaxfem.io.source import Source
from jaxfem.mesh import Mesh
from jaxfem.spaces import Function

if TYPE_CHECKING:
    import meshio

# A reader gives the contents at each time. These are by the usual extension of their format.
_READERS: dict[str, Callable[[Source], Iterator[Contents]]] = {
    ".msh": gmsh.read,
    ".inp": abaqus.read,
    ".vtk": vtk.read,
    ".vtu": vtk_xml.read,
    ".xdmf": xdmf.read,
    ".mesh": medit.read,
    ".med": med.read,
}
_USUAL = {
    **dict.fromkeys([".msh1", ".msh2", ".msh4", ".msh22", ".msh40", ".msh41", ".gmsh"], ".msh"),
    **dict.fromkeys([f".{p}vt{kind}" for p in ("", "p") for kind in "upirs"] + [".pvd"], ".vtu"),
    ".xmf": ".xdmf",
    ".rmed": ".med",
}
# What a reader trips over when a file is damaged in a way that it has no message for.
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
    OSError,
    zlib.error,
    lzma.LZMAError,
)


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a Gmsh, Abaqus, VTK, XDMF, Medit or MED file, or any that meshio knows.

    Args:
        path: The file, whose extension decides the format.

    Returns:
        The mesh, with the file's groups and curved cells. Of a series, the first.

    Raises:
        MeshError: If the file is missing, damaged, unsupported or past a limit, or its mesh is
            not valid.

    Examples:
        >>> fem.write("bar.vtu", fem.interval(4))
        >>> fem.read_mesh("bar.vtu")
        <Mesh of 5 points in 1D, 4 line. Facet groups: left, right.>
    """
    return again_if_replaced(Path(path), _read_mesh)


def _read_mesh(path: Path) -> Mesh:
    with _reading(path, with_fields=False) as (source, steps):
        contents = next(steps)
        return record.mesh_in(contents, source) or build(contents, source.path.name).mesh


def read_fields(path: str | os.PathLike[str], mesh: Mesh | None = None) -> Fields:
    """Read the point data and cell data of a file, or of a series.

    What `write` wrote comes back in its own space. Other point data is continuous, of the degree of
    the cells, and other cell data is as from `per_cell`.

    Args:
        path: Any file that `read_mesh` takes.
        mesh: The mesh to put them on, with the same cells in the same order and places as the
            file's. By default that one, with its groups.

    Returns:
        A dict from each name to a Function. In a series it is to a list of them, with None at any
        time that lacks the field. Its attribute `times` is those times, or None.

    Raises:
        MeshError: As for `read_mesh`, and if `mesh` is not the file's.
        TypeError: If `mesh` is not a mesh.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0] ** 2, fem.FunctionSpace(fem.interval(4), 2))
        >>> fem.write("heat.pvd", temperature=[u, 2 * u], times=[0.0, 0.5])
        >>> fields = fem.read_fields("heat.pvd")
        >>> print(fields.times, fields["temperature"][1](0.5))
        [0.  0.5] 0.5
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"read_fields takes a Mesh or None, but got {type(mesh).__name__}.")
    return again_if_replaced(Path(path), lambda own: _read_fields(own, mesh))


def _read_fields(path: Path, mesh: Mesh | None) -> Fields:
    frames: list[dict[str, Function]] = []
    times: list[float | None] = []
    with _reading(path, with_fields=True) as (source, steps):
        meshes, checked = _Meshes(source), None
        for contents in steps:
            own, found = meshes.with_fields(contents)
            if mesh is not None and own is not checked:
                check_equal(checked := own, mesh)
            frames.append({name: local.on(mesh or own) for name, local in found.items()})
            times.append(contents.time)
    if times == [None]:
        return Fields(frames[0])
    names = dict.fromkeys(name for frame in frames for name in frame)
    fields = Fields({name: [frame.get(name) for frame in frames] for name in names})
    fields.times = np.array(times, float)
    return fields


class _Meshes:
    """The mesh of each step of a series, built again only where it changes."""

    def __init__(self, source: Source) -> None:
        self.source, self.key = source, b""
        self.written: Mesh | None = None
        self.built: Built | None = None

    def with_fields(self, contents: Contents) -> tuple[Mesh, dict[str, Local]]:
        stored = np.frombuffer(contents.record.get(record.MESH, b""), np.uint8)
        if (key := digest(contents.points, contents.blocks, stored)) != self.key:
            self.key, self.written, self.built = key, record.mesh_in(contents, self.source), None
        found = record.fields_in(contents, self.written, self.source) if self.written else None
        if self.written and found is not None:
            return self.written, found
        self.built = self.built or build(contents, self.source.path.name)
        return self.built.mesh, drawn_fields(contents, self.built, self.source)


@contextlib.contextmanager
def _reading(path: Path, with_fields: bool) -> Iterator[tuple[Source, Iterator[Contents]]]:
    """Whatever goes wrong inside becomes a `MeshError` that names the file and the cause."""
    suffix, source = _USUAL.get(path.suffix.lower(), path.suffix.lower()), None
    try:
        if not path.is_file():
            raise MeshError("it is a folder." if path.is_dir() else "there is no such file.")
        if not path.stat().st_size:
            raise MeshError("the file is empty.")
        source = Source(path, with_fields)
        with np.errstate(all="ignore"):
            yield source, _READERS.get(suffix, through_meshio.read)(source)
    except _DAMAGE as error:
        cause = other_format(source, suffix) if source else None
        if isinstance(error, MeshError) or cause:
            raise MeshError(f"cannot read {path}: {cause or error}") from None
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise MeshError(f"cannot read {path}: it is damaged or cut short ({cause}).") from error


def from_meshio(m: "meshio.Mesh") -> Mesh:
    """A mesh from meshio's.

    Args:
        m: A `meshio.Mesh`.

    Returns:
        The mesh. Sets, integer fields and MED's families become its groups.

    Raises:
        MeshError: If the cells are unsupported or not valid.

    Examples:
        >>> fem.from_meshio(fem.interval(4).to_meshio()).num_cells
        4
    """
    return build(through_meshio.contents_of(m), "this mesh").mesh
