"""What format version 2 adds to a drawing: the mesh and the Functions themselves.

A record is a line of JSON, and then the bytes of the arrays that it lists. Where the drawing holds
an array already, the record does not repeat it. Checksums tell whether another program has changed
the drawing since, as a filter does that passes the record on.
"""

import json
import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NotRequired, TypedDict, cast

import numpy as np

from jaxfem.core import MeshError, frozen, is_complex
from jaxfem.io.contents import Contents, in_3d, joined
from jaxfem.io.drawing import Drawing, Frame
from jaxfem.io.fields import Local
from jaxfem.io.labels import is_field
from jaxfem.io.parsing import Cursor
from jaxfem.io.source import Source
from jaxfem.mesh import (
    KINDS,
    GroupName,
    Groups,
    Mesh,
    Periodic,
    Span,
    coordinates,
    groups_of,
    regrouped,
    topology_of,
)
from jaxfem.reference import (
    ConstantElement,
    DiscontinuousElement,
    FiniteElement,
    LagrangeElement,
    NedelecElement,
    QuadratureElement,
    RaviartThomasElement,
    ReferenceCell,
)
from jaxfem.spaces import Function, Numbering, nodal_values, numbering_of, redirected

VERSION = 2
MESH, FIELDS = "jaxfem_mesh", "jaxfem_fields"
_FAMILIES: dict[str, Callable[[ReferenceCell, int], FiniteElement]] = {
    "lagrange": LagrangeElement,
    "discontinuous": DiscontinuousElement,
    "constant": ConstantElement,
    "quadrature": QuadratureElement,
    "raviart-thomas": RaviartThomasElement,
    "nedelec": NedelecElement,
}
_NAMES = {family: name for name, family in _FAMILIES.items()}


class _Mesh(TypedDict):
    drawn: list[int]  # Checksums of the points, the cells and the groups.
    dim: int
    points: np.ndarray | None  # Here and below, None is as drawn.
    cells: list[tuple[str, np.ndarray | None]]
    groups: dict[str, list[tuple[GroupName, np.ndarray]]]
    numbers: list[tuple[str, int, GroupName]]
    spans: NotRequired[list[tuple[GroupName, int, np.ndarray, np.ndarray]]]


class _Element(TypedDict):
    family: str | None
    degree: int
    nodes: np.ndarray
    owned: NotRequired[list[list[list[int]]]]  # By dimension and entity, if it has no family.


class _Field(TypedDict):
    name: str
    drawn: int
    elements: list[_Element]
    periodic: Periodic
    shape: Sequence[int]
    values: np.ndarray | None  # In the order of the same space, if that were not periodic.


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


def _unpacked(record: bytes) -> dict[str, object] | None:
    """None if it is of a later version."""
    end = record.index(b"\n")
    if json.loads(record[:end])["version"] > VERSION:
        return None
    cursor = Cursor(record, end + 1)

    def filled(node: dict[str, object]) -> object:
        if list(node) != ["array", "shape"]:
            return node
        shape = cast(list[int], node["shape"])
        return cursor.read(math.prod(shape), str(node["array"])).reshape(shape)

    return dict(json.loads(record[:end], object_hook=filled))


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
        _Mesh(
            drawn=_mesh_checksums(drawing.points, drawing.blocks, drawing.groups),
            dim=mesh.dim,
            points=None if np.array_equal(points, drawing.points[:, : mesh.dim]) else points,
            cells=[
                (name, None if np.array_equal(nodes, drawn.get(name, ())) else nodes)
                for name, nodes in topology_of(mesh).cells.items()
            ],
            groups={kind: list(named.items()) for kind, named in groups.members.items()},
            numbers=[(*key, name) for key, name in groups.numbers.items()],
            spans=[(name, *span) for name, span in groups.spans.items()],
        )
    )


def mesh_in(contents: Contents, source: Source) -> Mesh | None:
    """The mesh that was written, if the file has a record of it that still holds."""
    if MESH not in contents.record:
        return None
    if (stored := cast(_Mesh | None, _unpacked(contents.record[MESH]))) is None:
        source.warn("a later release wrote it, so it is read as a viewer would. Upgrade jaxfem.")
        return None
    if stored["drawn"] != _mesh_checksums(contents.points, contents.blocks, _frame_of(contents)):
        source.warn("its mesh was changed after fem.write, so it is read as a viewer would.")
        return None
    points, drawn = stored["points"], dict(contents.blocks)
    mesh = Mesh(
        contents.points[:, : stored["dim"]] if points is None else points,
        {name: drawn[name] if nodes is None else nodes for name, nodes in stored["cells"]},
    )
    members = {k: {name: frozen(m, np.int64) for name, m in stored["groups"][k]} for k in KINDS}
    numbers = {(kind, number): name for kind, number, name in stored["numbers"]}
    spans = {
        name: Span(given, edges, sides) for name, given, edges, sides in stored.get("spans", [])
    }
    return regrouped(mesh, Groups(members, numbers, source.path.name, spans))


def can_hold(element: FiniteElement) -> bool:
    """False for an element with a basis of its own, which only the user's code can make."""
    return type(element) in (*_NAMES, FiniteElement)


def _described(element: FiniteElement) -> _Element:
    family = _NAMES.get(type(element))
    if family == "lagrange" and element != LagrangeElement(element.cell, element.degree):
        family = None
    described = _Element(family=family, degree=element.degree, nodes=element.nodes)
    if family is None:
        described["owned"] = [list(own.values()) for own in element.entity_nodes.values()]
    return described


def _element(cell: ReferenceCell, stored: _Element) -> FiniteElement:
    degree, nodes = stored["degree"], stored["nodes"]
    if stored["family"] is None:
        owned = {dim: dict(enumerate(entities)) for dim, entities in enumerate(stored["owned"])}
        return FiniteElement(cell, degree, nodes, owned)
    element = _FAMILIES[stored["family"]](cell, degree)
    if element.nodes.shape != nodes.shape or not np.allclose(element.nodes, nodes, 0, 1e-12):
        raise MeshError(f"it has values at other points than those of {element!r}.")
    return element


def _unfolded(numbering: Numbering, values: np.ndarray) -> np.ndarray:
    """With rows on both periodic sides, which in a moved mesh may no longer match."""
    if not numbering.periodic:
        return values
    plain = Numbering.of(numbering.topology, numbering.elements, ())
    unfolded = np.empty((plain.count, *values.shape[1:]), values.dtype)
    for k, (nodes, folded) in enumerate(zip(plain.cell_nodes, numbering.cell_nodes)):
        unfolded[nodes] = redirected(values[folded], numbering.turn(k), plain.turn(k))
    return unfolded


def titles(name: str, values: object) -> list[str]:
    """Those of a field's arrays in the drawing. Viewers know only real numbers."""
    return [f"{name}_real", f"{name}_imag"] if is_complex(values) else [name]


def of_fields(functions: Mapping[str, Function], frame: Frame) -> bytes:
    drawn = frame.on_points | frame.on_cells

    def described(name: str, u: Function) -> _Field:
        numbering = numbering_of(u.space)
        values = _unfolded(numbering, np.asarray(nodal_values(u)))
        is_drawn = not numbering.has_moments and np.array_equal(in_3d(values), drawn.get(name, ()))
        return _Field(
            name=name,
            drawn=_checksum([drawn[title] for title in titles(name, values)], "<f8"),
            elements=list(map(_described, numbering.elements)),
            periodic=numbering.periodic,
            shape=u.space.shape,
            values=None if is_drawn else values,
        )

    return _packed({"fields": [described(name, u) for name, u in functions.items()]})


def fields_in(contents: Contents, mesh: Mesh, source: Source) -> dict[str, Local] | None:
    """The fields that were written on this mesh, if the file's record of them still holds."""
    frame, topology = _frame_of(contents), topology_of(mesh)
    drawn = {t: v for t, v in (frame.on_points | frame.on_cells).items() if is_field(t, v)}
    stored = _unpacked(contents.record[FIELDS]) if FIELDS in contents.record else None
    fields = cast(list[_Field], stored["fields"] if stored else [])
    listed = [titles(field["name"], field["values"]) for field in fields]
    if {title for own in listed for title in own} != set(drawn) or any(
        field["drawn"] != _checksum(map(drawn.__getitem__, own), "<f8")
        for field, own in zip(fields, listed)
    ):
        source.warn("its fields were changed after fem.write, so they are read as a viewer would.")
        return None

    def local(field: _Field) -> Local:
        described = zip(topology.blocks, field["elements"], strict=True)
        elements = [_element(block.cell, element) for block, element in described]
        periodic, values = tuple((a, b) for a, b in field["periodic"]), field["values"]
        values = _unpadded(drawn[field["name"]], field["shape"]) if values is None else values
        plain = Numbering.of(topology, elements, ())
        return Local(elements, [values[nodes] for nodes in plain.cell_nodes], periodic, plain)

    return {field["name"]: local(field) for field in fields}


def _unpadded(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The inverse of `in_3d`."""
    columns = np.flatnonzero(in_3d(np.ones((1, *shape))))
    return values.reshape(len(values), -1)[:, columns].reshape(len(values), *shape)
