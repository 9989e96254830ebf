"""Medit's `.mesh` format, as text."""

import re
from pathlib import Path

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents
from jaxfem.io.parsing import Cursor, Labels, as_integers, parse_numbers

_TYPES = {
    b"edges": ("line", 2),
    b"triangles": ("triangle", 3),
    b"quadrilaterals": ("quad", 4),
    b"tetrahedra": ("tetra", 4),
    b"hexahedra": ("hexahedron", 8),
    b"prisms": ("wedge", 6),
    b"pyramids": ("pyramid", 5),
    b"edgesp2": ("line3", 3),
    b"trianglesp2": ("triangle6", 6),
    b"quadrilateralsq2": ("quad9", 9),
    b"tetrahedrap2": ("tetra10", 10),
}


def read(data: bytes, folder: Path) -> Contents:
    pieces = re.split(rb"\b((?!(?i:nan|inf))[A-Za-z]{3}\w*)", re.sub(rb"#[^\r\n]*", b"", data))
    sections = [(name.lower(), body) for name, body in zip(pieces[1::2], pieces[2::2])]
    named = dict(sections)
    if b"dimension" not in named or b"vertices" not in named:
        raise MeshError(
            "it has no Dimension and Vertices, so it is not a Medit file or is cut short."
        )

    def table(body: bytes, width: int, dtype: type) -> np.ndarray:
        cursor = Cursor(parse_numbers(body, dtype))
        rows = cursor.read(cursor.one("i8") * (width + 1), "f8").reshape(-1, width + 1)
        cursor.finish()
        return rows

    vertices = table(
        named[b"vertices"], Cursor(parse_numbers(named[b"dimension"])).one("i8"), float
    )
    contents, index = Contents(vertices[:, :-1]), Labels(np.arange(len(vertices)) + 1, "vertex")
    for keyword, body in sections:
        if keyword in _TYPES:
            name, width = _TYPES[keyword]
            rows = table(body, width, int)
            contents.add_labels(len(contents.blocks), rows[:, -1])
            contents.blocks.append((name, index(rows[:, :-1])))
        elif keyword.startswith(tuple(_TYPES)) and re.search(rb"[pq]\d(ordering)?$", keyword):
            raise MeshError(f"unsupported cell type: {keyword.decode()}. Save it in Gmsh's format.")
    contents.add_fields({}, {"ref": as_integers(vertices[:, -1])})
    return contents
