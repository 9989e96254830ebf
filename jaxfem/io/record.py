"""What format version 2 adds to a drawing: the mesh and the Functions themselves.

A record is a line of JSON, and then the bytes of the arrays that it lists. Where the drawing holds
an array already, the record does not repeat it. Checksums tell whether another program has changed
the drawing since, as a filter does that passes the record on.
"""

import json
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias, cast

import numpy as np

from jaxfem.core import MeshError, frozen
from jaxfem.io.contents import Contents, joined
from jaxfem.io.drawing import Drawing, Frame, in_3d
from jaxfem.io.fields import Local
from jaxfem.io.labels import is_field
from jaxfem.io.parsing import Cursor
from jaxfem.io.source import Source
from jaxfem.mesh import KINDS, Groups, Mesh, coordinates, groups_of, regrouped, topology_of
from jaxfem.reference import (
    ConstantElement,
    DiscontinuousElement,
    FiniteElement,
    LagrangeElement,
    QuadratureElement,
    ReferenceCell,
)
from jaxfem.spaces import Function, Numbering, nodal_values, numbering_of

VERSION = 2
MESH, FIELDS = "jaxfem_mesh", "jaxfem_fields"
_FAMILIES: dict[str, Callable[[ReferenceCell, int], FiniteElement]] = {
    "lagrange": LagrangeElement,
    "discontinuous": DiscontinuousElement,
    "constant": ConstantElement,
    "quadrature": QuadratureElement,
}
_NAMES = {family: name for name, family in _FAMILIES.items()}
Tree: TypeAlias = "dict[str, Tree] | list[Tree] | np.ndarray | str | int | None"


def wanted(source: Source) -> tuple[str, ...]:
    """The names of the records that a reader should load."""
    return (MESH, FIELDS) if source.with_fields else (MESH,)


def _packed(tree: Mapping[str, object]) -> bytes:
    chunks: list[bytes] = []

    def listed(array: np.ndarray) -> dict[str, object]:
        chunks.append(array.astype(array.dtype.newbyteorder("<")).tobytes())
        return {"array": array.dtype.str[1:], "shape": array.shape}

    line = json.dumps({"version": VERSION, **tree}, default=listed).encode()
    return b"".join([line, b"\n", *chunks])


def _unpacked(record: bytes) -> dict[str, Tree] | None:
    """None if it is of a later version."""
    end = record.index(b"\n")
    if json.loads(record[:end])["version"] > VERSION:
        return None
    cursor = Cursor(record, end + 1)

    def filled(node: dict[str, Tree]) -> Tree:
        if list(node) != ["array", "shape"]:
            return node
        shape = cast(list[int], node["shape"])
        return cursor.read(int(np.prod(shape)), str(node["array"])).reshape(shape)

    return cast(dict[str, Tree], json.loads(record[:end], object_hook=filled))


def _checksum(arrays: Iterable[np.ndarray], dtype: str) -> int:
    result = 0
    for array in arrays:
        result = zlib.crc32(np.ascontiguousarray(array, dtype).data, result)
    return result


def _mesh_checksums(
    points: np.ndarray, blocks: list[tuple[str, np.ndarray]], arrays: Frame
) -> list[int]:
    named = {**arrays.on_points, **arrays.on_cells}
    groups = (named[title] for title in sorted(named) if not is_field(title, named[title]))
    cells = (nodes for _, nodes in blocks)
    return [_checksum([points], "<f8"), _checksum(cells, "<i4"), _checksum(groups, "<i4")]


def _frame_of(contents: Contents) -> Frame:
    on_cells = {title: joined(list(p.values())) for title, p in contents.on_cells.items() if p}
    return Frame(contents.on_points, on_cells)


def of_mesh(mesh: Mesh, drawing: Drawing) -> bytes:
    points, groups = np.asarray(coordinates(mesh), float), groups_of(mesh)
    drawn = dict(drawing.blocks)
    return _packed(
        {
            "drawn": _mesh_checksums(drawing.points, drawing.blocks, drawing.groups),
            "dim": mesh.dim,
            "points": None if np.array_equal(points, drawing.points[:, : mesh.dim]) else points,
            "cells": [
                (name, None if np.array_equal(nodes, drawn.get(name, ())) else nodes)
                for name, nodes in topology_of(mesh).cells.items()
            ],
            "groups": {kind: list(named.items()) for kind, named in groups.members.items()},
            "numbers": [(*key, name) for key, name in groups.numbers.items()],
        }
    )


def mesh_in(contents: Contents, source: Source) -> Mesh | None:
    """The mesh that was written, if the file has a record of it that still holds."""
    if MESH not in contents.record:
        return None
    if (tree := _unpacked(contents.record[MESH])) is None:
        source.warn("a later release wrote it, so it is read as a viewer would. Upgrade jaxfem.")
        return None
    if tree["drawn"] != _mesh_checksums(contents.points, contents.blocks, _frame_of(contents)):
        source.warn("its mesh was changed after fem.write, so it is read as a viewer would.")
        return None
    points, drawn = cast(np.ndarray | None, tree["points"]), dict(contents.blocks)
    cells = cast(list[tuple[str, np.ndarray | None]], tree["cells"])
    mesh = Mesh(
        contents.points[:, : cast(int, tree["dim"])] if points is None else points,
        {name: drawn[name] if nodes is None else nodes for name, nodes in cells},
    )
    listed = cast(dict[str, list[tuple[str | int, np.ndarray]]], tree["groups"])
    members = {kind: {name: frozen(m, np.int64) for name, m in listed[kind]} for kind in KINDS}
    aliases = cast(list[tuple[str, int, str | int]], tree["numbers"])
    numbers = {(kind, number): name for kind, number, name in aliases}
    return regrouped(mesh, Groups(members, numbers, source.path.name))


def can_hold(element: FiniteElement) -> bool:
    """False for an element with a basis of its own, which only the user's code can make."""
    return type(element) in (*_NAMES, FiniteElement)


def _described(element: FiniteElement) -> dict[str, object]:
    family = _NAMES.get(type(element))
    if family and (
        family != "lagrange" or element == LagrangeElement(element.cell, element.degree)
    ):
        return {"family": family, "degree": element.degree, "nodes": element.nodes}
    owned = [list(entities.values()) for entities in element.entity_nodes.values()]
    return {"family": None, "degree": element.degree, "nodes": element.nodes, "owned": owned}


def _element(cell: ReferenceCell, tree: dict[str, Tree]) -> FiniteElement:
    degree, nodes = cast(int, tree["degree"]), cast(np.ndarray, tree["nodes"])
    if tree["family"] is None:
        owned = enumerate(cast(list[list[list[int]]], tree["owned"]))
        return FiniteElement(cell, degree, nodes, {dim: dict(enumerate(e)) for dim, e in owned})
    element = _FAMILIES[cast(str, tree["family"])](cell, degree)
    if element.nodes.shape != nodes.shape or not np.allclose(element.nodes, nodes, 0, 1e-12):
        raise MeshError(f"it has values at other points than those of {element!r}.")
    return element


def of_fields(functions: Mapping[str, Function], frame: Frame) -> bytes:
    drawn, listed = frame.on_points | frame.on_cells, []
    for name, u in functions.items():
        numbering, values = numbering_of(u.space), np.asarray(nodal_values(u))
        field = {
            "name": name,
            "drawn": _checksum([drawn[name]], "<f8"),
            "elements": list(map(_described, numbering.elements)),
            "periodic": numbering.periodic,
            "shape": u.space.shape,
            "values": None if np.array_equal(in_3d(values), drawn[name]) else values,
        }
        listed.append(field)
    return _packed({"fields": listed})


def fields_in(contents: Contents, mesh: Mesh, source: Source) -> dict[str, Local] | None:
    """The fields that were written on this mesh, if the file's record of them still holds."""
    frame, topology = _frame_of(contents), topology_of(mesh)
    drawn = {t: v for t, v in (frame.on_points | frame.on_cells).items() if is_field(t, v)}
    tree = _unpacked(contents.record[FIELDS]) if FIELDS in contents.record else None
    listed = cast(list[dict[str, Tree]], tree["fields"] if tree else [])
    checksums = {title: _checksum([values], "<f8") for title, values in drawn.items()}
    if {field["name"]: field["drawn"] for field in listed} != checksums:
        source.warn("its fields were changed after fem.write, so they are read as a viewer would.")
        return None
    found = {}
    for field in listed:
        name, shape = cast(str, field["name"]), cast(list[int], field["shape"])
        described = zip(
            topology.blocks, cast(list[dict[str, Tree]], field["elements"]), strict=True
        )
        elements = [_element(block.cell, element) for block, element in described]
        periodic = tuple((a, b) for a, b in cast(list[list[np.ndarray]], field["periodic"]))
        values = cast(np.ndarray | None, field["values"])
        values = _unpadded(drawn[name], shape) if values is None else values
        tables = Numbering.of(topology, elements, periodic).cell_nodes
        found[name] = Local(elements, [values[nodes] for nodes in tables], periodic)
    return found


def _unpadded(values: np.ndarray, shape: list[int]) -> np.ndarray:
    """The inverse of `in_3d`."""
    entries = np.arange(1, 1 + int(np.prod(shape))).reshape(1, *shape)
    columns = np.flatnonzero(in_3d(entries))
    return values.reshape(len(values), -1)[:, columns].reshape(len(values), *shape)
