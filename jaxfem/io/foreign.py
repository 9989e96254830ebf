"""Naming the format of a file that is not what its extension says."""

import re

from jaxfem.io.source import Source

_NOTES = rb"(?:#.*\n\s*)*"
_ROW = rb"[ \t]*(?:[-+.\deE]+[ \t]+){%s}[-+.\deE]+[ \t\r]*\n"
_TO_GMSH = "Convert it to Gmsh's format."
_MESHIO = 'Try fem.from_meshio(meshio.read(path, "{}")).'.format
# How each begins, what it is, and the extensions that it is right under or what to do.
_KNOWN: list[tuple[bytes, str, str]] = [
    (rb"\$(MeshFormat|NOD|Comments)", "a Gmsh file", ".msh"),
    (rb"\*(\*|(?i:heading|node|part|preprint))", "an Abaqus deck", ".inp"),
    (rb"# *(?i:vtk)", "a legacy VTK file", ".vtk"),
    (rb"(?s:.*)<VTKFile", "a VTK XML file", ".vtu"),
    (rb"(?s:.*)<Xdmf", "an XDMF file", ".xdmf"),
    (_NOTES + rb"MeshVersionFormatted", "a Medit file", ".mesh"),
    (_NOTES + rb"MFEM ", "an MFEM mesh", "Save it from MFEM as VTK."),
    (_NOTES + rb"mesh3d", "a Netgen volume mesh", "Rename it to end in .vol."),
    (rb"\d+[ \t\r]*\n" + _ROW % b"1,2", "a mesh in Netgen's neutral format", _TO_GMSH),
    (rb"(areamesh2|surfacemesh)", "a Netgen mesh", _TO_GMSH),
    (rb"\(\d+[\s\"(]", "a Fluent mesh", _MESHIO("ansys")),
    (rb"\d+[ \t]+\d+[ \t]+\d+[ \t\r]*\n" + _ROW % b"2,3", "a FreeFem mesh", "Save it as .mesh."),
    (_NOTES + rb"(\d+[ \t]+){4}\d+[ \t\r]*\n", "an AVS UCD file", _MESHIO("avsucd")),
    (_NOTES + rb"\d+\s+(data|geom|data_geom)\s", "an AVS UCD series", _TO_GMSH),
    (_NOTES + rb"(?i:mesh\b.*dimension.*elemtype)", "a GiD mesh", _TO_GMSH),
    (rb"CONTROL INFO", "a Gambit neutral file", _TO_GMSH),
    (rb"(;.*\n\s*)*\[(?i:title|junctions|options)\]", "an EPANET or SWMM network", ""),
    (rb"(?s:.{0,4})\[MeshSerializer", "an Ogre model", ""),
    (rb"(?s:.*)<dolfin", "a DOLFIN XML file", "Rename it to end in .xml."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with git lfs pull."),
    (rb"(?i:<!doctype html|<html)", "a web page", "Download the raw file."),
    (rb"\x89HDF", "an HDF5 file", "Read the .xdmf file that goes with it."),
    (rb"\x1f\x8b|PK\x03\x04", "a compressed archive", "Unpack it."),
]


def other_format(source: Source, own: str) -> str | None:
    """What to say of a file that is blank, or of another format than that of the extension."""
    expected = next((name for _, name, suffix in _KNOWN if suffix == own), None)
    if expected is None or source.head is None:
        return None
    if not source.head:
        return "the file is empty."
    for pattern, name, advice in _KNOWN:
        if re.match(pattern, source.head):
            advice = f"Rename it to end in {advice}." if advice.startswith(".") else advice
            return (
                None if name == expected else f"it is not {expected}, but {name}. {advice}".strip()
            )
    return None
