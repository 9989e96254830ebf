"""`write`: meshes and fields, for ParaView and to be read again."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxfem.core import is_complex, is_traced, unmasked
from jaxfem.forms import Shown, as_shown, frames_of
from jaxfem.io import encoders, record
from jaxfem.io.drawing import Drawing, Frame
from jaxfem.io.replacing import free_names, replace_all
from jaxfem.mesh import Mesh, check_mesh, geometry_element, groups_of, regrouped, topology_of
from jaxfem.reference import DiscontinuousElement, LagrangeElement
from jaxfem.spaces import (
    Function,
    FunctionSpace,
    interpolate,
    nodal_values,
    numbering_of,
    per_cell,
)

Written = Shown | Sequence[Shown] | ArrayLike
_NOT_XML = re.compile("[\0-\b\v\f\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write(
    path: str | os.PathLike[str],
    mesh: Mesh | None = None,
    *,
    times: ArrayLike | None = None,
    **fields: Written,
) -> None:
    """Write a mesh, its groups and named fields, for ParaView and for `read_fields`.

    If writing fails or is interrupted, the file reads as all old or all new. No file of anyone
    else's is replaced by a part of it. Several processes may write the same fields
    to one path: each has all the values, puts whole files in place, and waits for no other.

    Args:
        path: A `.vtu`, `.xdmf` or `.pvd` file. A series needs one of the last two.
        mesh: By default that of the first Function. A series that moves keeps each step's points.
        times: The increasing times of a series. By default 0, 1, 2 and so on.
        **fields: Each a Function, a derived field, an array with a row for each cell or each
            point, or a list of the first two, which is a series. A viewer shows the values of a
            `QuadratureSpace` as each cell's mean, and a complex `u` as `u_real` and `u_imag`.

    Raises:
        ValueError: If the extension, a name, a field's shape or the times do not fit.
        TypeError: If there is no mesh, or a value is traced.
        OSError: If a file cannot be written.

    Examples:
        >>> u = fem.interpolate(1.0, fem.FunctionSpace(fem.interval(4)))
        >>> fem.write("heat.pvd", temperature=[u, 2 * u], times=[0.0, 0.5])
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".vtu", ".pvd", ".xdmf", ".xmf"):
        raise ValueError(f"cannot write {path.name}: use .vtu, .xdmf or, for a series, .pvd.")
    if is_traced((mesh, fields)):
        raise TypeError("write needs known numbers. Call it outside jit, vmap and grad.")
    series = {
        name: list(map(_stored, frames))
        for name, value in fields.items()
        if (frames := frames_of(value))
    }
    fields = {
        name: _stored(value) if isinstance(value, Shown) else value
        for name, value in fields.items()
        if name not in series
    }
    functions = [u for u in fields.values() if isinstance(u, Function)]
    functions += [u for steps in series.values() for u in steps]
    moving = next(filter(_moves, series.values()), None) if mesh is None else None
    if mesh is None and functions:
        mesh = functions[0].space.mesh
    if not isinstance(mesh, Mesh):
        raise TypeError("write needs a Mesh, or a Function given by name, as in write(path, u=u).")
    steady = {k: _stored(_as_function(k, v, mesh)) for k, v in fields.items()}
    for name, steps in [*series.items(), *((name, [u]) for name, u in steady.items())]:
        for u in steps:
            check_mesh(u.space.mesh, mesh, f"the field {name!r}")
            nodal_values(u)
    times = _checked_times(times, {len(steps) for steps in series.values()}, suffix)

    numberings = {numbering_of(u.space) for u in [*functions, *steady.values()]}
    shown = [numbering for numbering in numberings if not numbering.is_at_rule]
    drawing = Drawing(mesh, shown, highest=2 if suffix in (".xdmf", ".xmf") else None)
    reserved = [*drawing.groups.on_points, *drawing.groups.on_cells]
    titles = [title for name, u in (series | steady).items() for title in record.titles(name, u)]
    for name in [*series, *steady, *titles, *reserved]:
        if not name or _NOT_XML.search(name) or titles.count(name) > (name not in reserved):
            raise ValueError(f"the name {name!r} is empty, has a control character, or is taken.")
    indices = range(1 if times is None else len(times))
    mesh_record = np.frombuffer(record.of_mesh(mesh, drawing), np.uint8)
    steady_shown = _shown(steady)

    def step(k: int) -> tuple[Drawing, Frame, dict[str, np.ndarray]]:
        now, own, stored = {name: us[k] for name, us in series.items()}, drawing, mesh_record
        if moving:
            there = regrouped(moving[k].space.mesh, groups_of(mesh))
            stored = np.frombuffer(record.of_mesh(there, own := drawing.moved(there)), np.uint8)
        frame = drawing.frame(steady_shown | _shown(now))
        fields_record = np.frombuffer(record.of_fields(steady | now, frame), np.uint8)
        return own, frame, {record.MESH: stored, record.FIELDS: fields_record}

    is_own = functools.partial(encoders.is_part_of, path)
    if suffix == ".vtu":
        replace_all(path, [], lambda _: encoders.vtu(*step(0)))
    elif suffix == ".pvd":
        paths = free_names(path, lambda stem: [f"{stem}_{k:04d}.vtu" for k in indices], is_own)
        parts = ((own, encoders.vtu(*step(k), path.name)) for k, own in enumerate(paths))
        instants = np.zeros(1) if times is None else times
        replace_all(path, parts, lambda names: encoders.pvd(names, instants))
    else:
        (heavy,) = free_names(path, lambda stem: [stem.replace(":", "_").strip() + ".h5"], is_own)
        index, numbers = encoders.xdmf(drawing, map(step, indices), times, path.name)
        replace_all(path, [(heavy, numbers)], index)


def _moves(steps: Sequence[Function]) -> bool:
    first, *others = (u.space.mesh.points for u in steps)
    return not all(x is first or np.array_equal(x, first) for x in others)


def _shown(functions: Mapping[str, Function]) -> dict[str, Function]:
    """By the titles of their arrays."""
    shown = {name: as_shown(u, "write") for name, u in functions.items()}
    return {
        title: part
        for name, u in shown.items()
        for title, part in zip(record.titles(name, u), (u.real, u.imag) if is_complex(u) else [u])
    }


def _stored(field: Shown) -> Function:
    """A Function as it is, unless only the user's own code can make its element."""
    u = field if isinstance(field, Function) else as_shown(field, "write")
    V, numbering = u.space, numbering_of(u.space)
    if all(map(record.can_hold, numbering.elements)):
        return u
    family = LagrangeElement if numbering.is_continuous else DiscontinuousElement
    return interpolate(u, FunctionSpace(V.mesh, numbering.degree, V.shape, family))


def _as_function(name: str, value: Written, mesh: Mesh) -> Function:
    if isinstance(value, Function):
        return value
    if callable(value):
        raise TypeError(f"the field {name!r} is not a Function. Use fem.interpolate on it first.")
    values = np.asarray(unmasked(value))
    values = values.astype(complex if is_complex(values) else float)
    on_cells, on_points = (values.shape[:1] == (n,) for n in (mesh.num_cells, len(mesh.points)))
    if on_cells == on_points:
        raise ValueError(
            f"the field {name!r} has shape {values.shape}, on a mesh of {mesh.num_cells} cells and "
            f"{len(mesh.points)} points. Say where it belongs with fem.per_cell or fem.Function."
        )
    if on_cells:
        return per_cell(mesh, values)
    elements = iter(map(geometry_element, topology_of(mesh).cells))
    V = FunctionSpace(mesh, 1, values.shape[1:], lambda cell, degree: next(elements))
    return Function(V, values[numbering_of(V).mesh_points])


def _checked_times(given: ArrayLike | None, lengths: set[int], suffix: str) -> np.ndarray | None:
    if not lengths and given is None:
        return None
    if suffix == ".vtu":
        raise ValueError("a .vtu file holds one time. Write a series to .pvd or .xdmf.")
    times = np.arange(max(lengths), dtype=float) if given is None else np.asarray(given, float)
    if times.ndim != 1 or lengths != {len(times)} or not (np.diff(times) > 0).all():
        raise ValueError(
            f"a series needs increasing times and one Function for each, but there are "
            f"{times.size} times and {sorted(lengths) or 'no'} Functions."
        )
    return times
