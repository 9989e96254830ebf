"""Salome's MED format. meshio fails on its accented names, and on fields that cover a part."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import hdf5
from jaxfem.io.contents import Contents, family, reordered, rows_by_label
from jaxfem.io.parsing import as_integers, as_text
from jaxfem.io.series import Part, in_steps
from jaxfem.io.source import OBJECT, Source
from jaxfem.mesh import geometry_element

if TYPE_CHECKING:
    import h5py

_TYPES = {
    "PO1": "vertex", "SE2": "line", "SE3": "line3", "SE4": "line4", "TR3": "triangle",
    "TR6": "triangle6", "QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra",
    "T10": "tetra10", "HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27",
    "PY5": "pyramid", "P13": "pyramid13", "PE6": "wedge", "P15": "wedge15", "P18": "wedge18",
}  # fmt: skip
_HEXAHEDRON27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]
_FULL_INTERLACE = 0


def read(source: Source) -> Iterator[Contents]:
    with hdf5.opened(source) as file:
        title, *others = file["ENS_MAA"]
        if others:
            source.warn(f"it holds several meshes. Only {title!r} is read, and not {others}.")
        mesh = file["ENS_MAA"][title]
        grid = mesh if "NOE" in mesh else mesh[min(mesh)]
        if "COO" not in grid["NOE"]:
            raise MeshError("a structured MED mesh is not supported. Export it as unstructured.")
        groups = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{title}", {})
        contents = _contents(grid, _families(groups, source), source)
        fields = file.get("CHA", {}) if source.with_fields else {}
        parts = [
            part
            for name, field in fields.items()
            if _text(field.attrs.get("MAI", title)) == title
            for part in _parts(name, field, list(grid["MAI"]), source)
        ]
    yield from in_steps(contents, parts, source)


def add_families(
    contents: Contents,
    block: int | None,
    numbers: np.ndarray,
    families: Mapping[int, Sequence[str]],
) -> None:
    """A family is those cells of a block, or those points, that are in the same groups."""
    points: dict[str, list[np.ndarray]] = {}
    for number, rows in rows_by_label(numbers) if families else ():
        for name in families.get(number, ()):
            if block is None:
                points.setdefault(name, []).append(rows)
            else:
                contents.sets[name].append((block, rows))
    contents.point_sets |= {name: np.concatenate(parts) for name, parts in points.items()}


def _text(value: bytes | str) -> str:
    return (value if isinstance(value, str) else as_text(value)).partition("\0")[0].strip()


def _table(data: "h5py.Dataset", rows: int, source: Source, on_field: bool = False) -> np.ndarray:
    """MED stores one column after the other, unless version 6 marks the table as interlaced."""
    numbers = hdf5.array(data, source, on_field)
    if data.attrs.get("ILC") == _FULL_INTERLACE:
        return numbers.reshape(rows, -1)
    return numbers.reshape(-1, rows).T


def _families(groups: "h5py.Group", source: Source) -> dict[int, list[str]]:
    families = {}
    for kind in "NOEUD", "ELEME":
        for entry in groups.get(kind, {}).values():
            if "GRO" in entry:
                names = hdf5.array(entry["GRO/NOM"], source).astype(np.uint8).reshape(-1, 80)
                source.spend(OBJECT * len(names))
                families[int(entry.attrs["NUM"])] = [_text(name.tobytes()) for name in names]
    return families


def _contents(grid: "h5py.Group", families: dict[int, list[str]], source: Source) -> Contents:
    coordinates = grid["NOE/COO"]
    contents = Contents(_table(coordinates, coordinates.attrs["NBR"], source))
    if "FAM" in grid["NOE"]:
        add_families(contents, None, hdf5.array(grid["NOE/FAM"], source), families)
    for k, (kind, cells) in enumerate(grid.get("MAI", {}).items()):
        if (name := _TYPES.get(kind)) is None:
            raise MeshError(f"unsupported cell type: MED's {kind}.")
        nodes = as_integers(_table(cells["NOD"], cells["NOD"].attrs["NBR"], source)) - 1
        if family(name)[0] == 3:  # Its solids are mirror images of ours.
            nodes = nodes[:, _HEXAHEDRON27] if name == "hexahedron27" else nodes
            nodes = reordered(nodes, name, geometry_element(name).nodes[:, [1, 0, 2]])
        contents.blocks.append((name, nodes))
        if "FAM" in cells:
            add_families(contents, k, hdf5.array(cells["FAM"], source), families)
    return contents


def _parts(name: str, field: "h5py.Group", kinds: list[str], source: Source) -> Iterator[Part]:
    for number, step in enumerate(field.values()):
        for support, profiles in step.items():
            for profile, data in profiles.items():
                if support.startswith("NOE.") or data.attrs.get("NGA", 1) != 1:
                    source.warn(f"the field {name!r} is left out: it has several values in a cell.")
                    return
                if profile == "MED_NO_PROFILE_INTERNAL":
                    source.spend(8 * int(data.attrs["NBR"]), on_field=True)
                    rows = np.arange(data.attrs["NBR"])
                else:
                    rows = hdf5.array(field.file[f"PROFILS/{profile}/PFL"], source) - 1
                block = None if support == "NOE" else kinds.index(support.partition(".")[2])
                values = _table(data["CO"], len(rows), source, on_field=True)
                yield Part(name, number, float(step.attrs["PDT"]), block, rows, values)
