"""Medit's `.mesh` format, as text."""

import re
from collections.abc import Iterator

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents
from jaxfem.io.parsing import Cursor, Labels, as_integers, parse_numbers
from jaxfem.io.source import Source

# Each spelling of a section of cells, with their type and its number of nodes.
_TYPES = {
    rb"edges?": ("line", 2),
    rb"triangles?": ("triangle", 3),
    rb"quad(rilateral|rangle)?s?": ("quad", 4),
    rb"tetra(h?edr(a|ons?|es)|s)?": ("tetra", 4),
    rb"hexa(h?edr(a|ons?|es)|s)?": ("hexahedron", 8),
    rb"prisms?|wedges?|pentah?edra": ("wedge", 6),
    rb"pyramids?": ("pyramid", 5),
    rb"edgesp2": ("line3", 3),
    rb"trianglesp2": ("triangle6", 6),
    rb"quadrilateralsq2": ("quad9", 9),
    rb"tetrahedrap2": ("tetra10", 10),
}
_KEYWORD = re.compile(rb"([A-Za-z](?<!\w.)[A-Za-z]{2}(?<!(?i:nan|inf))\w*)")
# Sections that begin like one of cells are cells, unless they are known to be only about them.
_CELLS = re.compile(
    rb"(edge|tria|quad|tetr|hex|pris|penta|wedge|pyra|poly)(?!.*(on(geom|supp)|tags|globalid|refer))"
)


def read(source: Source) -> Iterator[Contents]:
    text = re.sub(rb'"[^"\r\n]*"', b"", re.sub(rb"#[^\r\n]*", b"", source.read()))
    pieces = _KEYWORD.split(text)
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
        if kind := next(
            (kind for word, kind in _TYPES.items() if re.fullmatch(word, keyword)), None
        ):
            rows = table(body, kind[1], int)
            contents.add_labels(len(contents.blocks), rows[:, -1])
            contents.blocks.append((kind[0], index(rows[:, :-1])))
        elif _CELLS.match(keyword) and body.split(None, 1)[:1] not in ([], [b"0"]):
            name = keyword[:40].decode()
            raise MeshError(f"unsupported cell type: {name}. Save it in Gmsh's format.")
    if b"end" not in named and (count := contents.unused_points()):
        raise MeshError(
            f"it seems cut short: it has no End, and {count} unused vertices. If it is whole, add "
            "that line."
        )
    contents.on_points["ref"] = as_integers(vertices[:, -1])
    yield contents
