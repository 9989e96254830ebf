"""The formats that meshio reads for us, and its meshes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import gmsh, med
from jaxfem.io.contents import Contents, as_rows, family
from jaxfem.io.labels import PHYSICAL
from jaxfem.io.source import Source
from jaxfem.io.vtk_cells import from_lagrange, from_polygons
from jaxfem.mesh import teach_meshio

if TYPE_CHECKING:
    import meshio

_VTK_SHAPES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def read(source: Source) -> Iterator[Contents]:
    import meshio
    from meshio._helpers import reader_map  # `meshio.read` prints its errors, and then exits.

    known, name = meshio.extension_to_filetypes, source.path.name.lower()
    formats = [f for suffix in known if name.endswith(suffix) for f in known[suffix]]
    if not (formats := [f for f in formats if f in reader_map]):
        raise MeshError(
            "its extension is none of .msh, .inp, .vtk, .vtu, .pvd, .xdmf, .mesh, .med and the "
            "others that jaxfem or meshio know."
        )
    teach_meshio(["wedge15", "pyramid13"])
    try:
        mesh = reader_map[formats[0]](str(source.path))
    except ImportError as error:
        raise MeshError(f"meshio needs {error.name} for this format. Install it.") from error
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise MeshError(f"meshio cannot read it as {formats[0]} ({cause}).") from error
    yield contents_of(mesh)


def contents_of(m: "meshio.Mesh") -> Contents:
    contents, origins = Contents(np.asarray(m.points)), []
    for block in m.cells:
        name, nodes, origin = block.type, block.data, None
        if name.startswith("VTK_LAGRANGE_"):
            shape = name.removeprefix("VTK_LAGRANGE_").lower()
            name, nodes = from_lagrange(_VTK_SHAPES.get(shape, shape), nodes, old=True)
        elif name == "polygon" and not m.cell_sets:
            name, nodes, origin = from_polygons(contents.points, nodes)
        elif name in ("wedge18", "pyramid14") and "gmsh:geometrical" in m.cell_data:
            nodes = gmsh.in_our_order(name, nodes)  # meshio leaves these in Gmsh's.
        contents.blocks.append((name, nodes))
        origins.append(slice(None) if origin is None else origin)
    for name, values in m.point_data.items():
        if np.asarray(values).dtype.kind in "iubf":
            contents.on_points[name] = as_rows(np.asarray(values), len(m.points), name)
    for name, parts in m.cell_data.items():
        contents.on_cells[name] = {
            k: as_rows(np.asarray(part), len(block), name)[origins[k]]
            for k, (block, part) in enumerate(zip(m.cells, parts, strict=True))
            if len(block) and np.asarray(part).dtype.kind in "iubf"
        }
    _add_sets(contents, m)
    return contents


def _add_sets(contents: Contents, m: "meshio.Mesh") -> None:
    for name, parts in m.cell_sets.items():
        if not str(name).startswith("gmsh:"):
            rows = ((k, np.asarray(part, int)) for k, part in enumerate(parts) if part is not None)
            contents.sets[name] += rows
    contents.point_sets = {name: np.asarray(members, int) for name, members in m.point_sets.items()}
    numbered = [contents.on_cells.pop(title, None) for title in (PHYSICAL, "netgen:index")]
    if tags := numbered[0] or numbered[1]:
        pairs = ((np.ravel(value), name) for name, value in m.field_data.items())
        contents.numbers = {(int(v[1]), int(v[0])): name for v, name in pairs if len(v) == 2}
        for k, part in tags.items():
            contents.add_physical(k, family(contents.blocks[k][0])[0], part)
    for k, part in contents.on_cells.get("cell_tags", {}).items():
        med.add_families(contents, k, part, getattr(m, "cell_tags", {}))
    if "point_tags" in contents.on_points:
        families = getattr(m, "point_tags", {})
        med.add_families(contents, None, contents.on_points["point_tags"], families)
