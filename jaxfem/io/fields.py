"""Functions from the arrays of a file."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxfem.core import MeshError, is_traced
from jaxfem.io.building import Built
from jaxfem.io.contents import Contents, gathered, in_3d, joined
from jaxfem.io.labels import is_field, is_label
from jaxfem.io.source import Source
from jaxfem.mesh import Mesh, Periodic, format_point, positions, topology_of
from jaxfem.reference import DiscontinuousElement, FiniteElement, LagrangeElement, positions_in
from jaxfem.spaces import Function, Numbering, numbering_of, redirected, space_of

_SAME = 1e-6  # As a share of the largest coordinate, which leaves room for a file in float32.


@jax.tree_util.register_pytree_node_class
class Fields(dict[str, Function | list[Function | None]]):
    """A dict from name to Function, or to a list of them with the `times` of a series."""

    times: Float[np.ndarray, " time"] | None = None

    def tree_flatten(self) -> tuple[list[object], tuple[tuple[str, ...], tuple[float, ...] | None]]:
        times = None if self.times is None else tuple(self.times.tolist())
        return list(self.values()), (tuple(self), times)

    @classmethod
    def tree_unflatten(
        cls,
        static: tuple[tuple[str, ...], tuple[float, ...] | None],
        children: Iterable[Function | list[Function | None]],
    ) -> Self:
        fields = cls(zip(static[0], children))
        fields.times = None if static[1] is None else np.array(static[1])
        return fields


class Local(NamedTuple):
    """A field by its values in each cell, which do not depend on how nodes are numbered."""

    elements: Sequence[FiniteElement]
    values: list[Float[np.ndarray, "cell node *shape"]]
    periodic: Periodic = ()
    numbering: Numbering | None = None  # If they are moments, the one whose directions they have.

    def on(self, mesh: Mesh) -> Function:
        """It is discontinuous if cells that share a node in this mesh differ there."""
        try:
            V = space_of(mesh, self.elements, self.values[0].shape[2:], self.periodic)
        except MeshError:
            warnings.warn(
                "a field's periodic sides were moved out of match, so its space is not periodic. "
                "To keep that, give the moved mesh as mesh=.",
                stacklevel=2,
            )
            V = space_of(mesh, self.elements, self.values[0].shape[2:], ())
        new, old = numbering_of(V), self.numbering or numbering_of(V)
        tables, own = (
            new.cell_nodes,
            [redirected(x, old.turn(k), new.turn(k)) for k, x in enumerate(self.values)],
        )
        values = np.empty((V.num_nodes, *V.shape), np.result_type(float, *own))
        for nodes, local in zip(tables, own):
            values[nodes] = local
        noise = (1e-5 if new.has_moments else 1e-9) * np.abs(values[np.isfinite(values)]).max(
            initial=0
        )
        if all(np.allclose(values[t], v, 0, noise, True) for t, v in zip(tables, own)):
            return Function(V, values)
        if new.has_moments:
            raise MeshError("mesh= joins cells between which a field jumps. Read it without that.")
        broken = [DiscontinuousElement(element.cell, element.degree) for element in self.elements]
        return Local(broken, list(map(_resampled, self.elements, broken, self.values))).on(mesh)


def _resampled(old: FiniteElement, new: FiniteElement, values: np.ndarray) -> np.ndarray:
    """From values at one element's nodes in each cell, those at another's."""
    at = positions_in(old.nodes, new.nodes)
    result = values[:, at].astype(np.result_type(float, values))
    if (at < 0).any():
        result[:, at < 0] = np.einsum("pn,cn...->cp...", old.tabulate(new.nodes[at < 0]), values)
    return result


def drawn_fields(contents: Contents, built: Built, source: Source) -> dict[str, Local]:
    """As a viewer shows them: of the cells' own degree on points, and constant on cells."""
    blocks, found = topology_of(built.mesh).blocks, {}
    degree = max(block.element.degree for block in blocks)
    for name, values in contents.on_points.items():
        if is_field(name, values):
            elements = [LagrangeElement(block.cell, degree) for block in blocks]
            local = [_resampled(b.element, e, values[b.nodes]) for b, e in zip(blocks, elements)]
            found[name] = Local(elements, local)
    for name, parts in contents.on_cells.items():
        if not all(is_field(name, part) for part in parts.values()):
            continue
        if inside := {k: part for k, part in parts.items() if k in built.numbers}:
            values = _by_cell(name, inside, built)
            found[f"{name} (cells)" if name in found else name] = Local(
                [DiscontinuousElement(block.cell, 0) for block in blocks],
                [values[b.start : b.start + len(b.nodes), None] for b in blocks],
            )
        elif not all(map(is_label, parts.values())):
            source.warn(f"the field {name!r} is left out, since it is on facets or edges only.")
    for name, field in found.items():
        is_tag = any(map(is_label, contents.on_cells.get(name, {}).values()))
        if not is_tag and any(np.isnan(local).any() for local in field.values):
            source.warn(f"the field {name!r} has no value in part of the mesh, and is NaN there.")
    return found


def _by_cell(name: str, parts: dict[int, np.ndarray], built: Built) -> np.ndarray:
    if len({part.shape[1:] for part in parts.values()}) > 1:
        raise MeshError(f"the field {name!r} has values of several shapes.")
    cells, values = joined([built.numbers[k] for k in parts]), joined(list(parts.values()))
    return gathered(name, built.mesh.num_cells, cells, values).astype(float)


def check_equal(own: Mesh, given: Mesh) -> None:
    """The same cells in the same order and places. Points may be numbered or shared otherwise."""
    ours, theirs = topology_of(own), topology_of(given)
    problem = f"its mesh ({ours}) is not the one given ({theirs})"
    advice = "Read it without mesh=, and carry the fields over with fem.interpolate."
    if [(b.cell, len(b.nodes)) for b in ours.blocks] != [
        (b.cell, len(b.nodes)) for b in theirs.blocks
    ]:
        raise MeshError(f"{problem}. {advice}")
    points = theirs.points if is_traced(given) else np.asarray(given.points, float)
    if ours == theirs and np.array_equal(ours.points, points):
        return
    x, y = in_3d(ours.points), in_3d(points)
    for a, b in zip(ours.blocks, theirs.blocks):
        X = max(a.element.nodes, b.element.nodes, key=len)
        here, there = (positions(p[c.nodes], c.element.tabulate(X)) for p, c in ((x, a), (y, b)))
        room = np.minimum(_SAME * np.abs(x).max(), 0.01 * np.ptp(here, axis=1).max(1))
        if len(bad := np.flatnonzero(~(np.abs(here - there).max((1, 2)) <= room))):
            where = format_point(ours.centroids[a.start + bad[0]])
            raise MeshError(f"{problem}: cell {a.start + bad[0]}, at {where}, differs. {advice}")
