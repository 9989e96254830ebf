"""Groups, and the cells, facets and points that a place selects."""

import contextlib
import difflib
import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar, Union, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import MeshError, Static, check_takes_one_point, digest, frozen, is_traced
from jaxfem.mesh.spans import Span
from jaxfem.mesh.topology import Topology
from jaxfem.mesh.validation import index_array

T_co = TypeVar("T_co", covariant=True)
GroupName = str | int
Predicate = Callable[..., object]  # Of one point.
# A group's name or number, `BOUNDARY`, a predicate of one point, or a union of places.
Place = Union[GroupName, "Facing", Predicate, "Without", Sequence["Place"]]


class ByPlace(Protocol[T_co]):
    """A dict from places to values. `Mapping` would refuse one whose keys are all of one kind."""

    def items(self) -> Iterable[tuple[Place, T_co]]: ...


Members = dict[str, Int[np.ndarray, " member"]]
# Pairs of sets of sides that are identified.
Periodic = tuple[tuple[np.ndarray, np.ndarray], ...]
KINDS = ("facet", "point", "cell")
_ONE_BY_ONE = 5000  # Up to this many points, a predicate is not worth tracing.


class Facing(enum.Enum):
    """The place of every exterior facet."""

    BOUNDARY = enum.auto()

    def __repr__(self) -> str:
        return f"fem.{self.name}"


BOUNDARY = Facing.BOUNDARY
"""The place of every exterior facet that the space's periodic sides leave."""


@dataclass(frozen=True)
class Without:
    """What is left of a place after others are taken away. It may be nothing."""

    place: Place
    others: tuple[Place, ...]

    def __repr__(self) -> str:
        return repr(self.place)


class Groups(Static):
    """Named sets of each kind. Facets are held as sides of cells.

    `numbers` gives the name that a file's group number stands for, where it has one. A point group
    has its points in the order given, and is in `spans` unless they alone say what lies between.
    """

    def __init__(
        self,
        members: Mapping[str, Mapping[GroupName, np.ndarray]] | None = None,
        numbers: Mapping[tuple[str, int], GroupName] | None = None,
        source: str = "this mesh",
        spans: Mapping[GroupName, Span] | None = None,
    ) -> None:
        self.members = {kind: dict((members or {}).get(kind, {})) for kind in KINDS}
        self.numbers = dict(numbers or {})
        self.source, self.spans = source, dict(spans or {})

    def content(self) -> tuple[object, ...]:
        named = [list(own.items()) for own in self.members.values()]
        return named, self.numbers, list(self.spans.items())

    def __repr__(self) -> str:
        listed = (
            f"{kind.capitalize()} groups: {', '.join(sorted(map(str, named)))}."
            for kind, named in self.members.items()
            if named
        )
        return " ".join(listed) or "It has no groups."

    def find(self, kind: str, name: GroupName) -> np.ndarray | None:
        named = self.members[kind]
        return named.get(name, named.get(self.numbers.get((kind, name))))  # type: ignore[arg-type]

    def span(self, topology: Topology, name: GroupName) -> Span:
        """That of a point group."""
        if name not in self.members["point"]:
            name = self.numbers["point", cast(int, name)]
        members = self.members["point"][name]
        key = "span", digest(members)
        return self.spans.get(name) or topology.cache.get(
            key, lambda: Span.of_points(topology, members)
        )


def as_place(place: Place) -> Place:
    """A hashable form of the place."""
    if isinstance(place, tuple | list):
        return tuple(map(as_place, place))
    if isinstance(place, int | np.integer) and not isinstance(place, bool):
        return int(place)
    if callable(place):
        check_takes_one_point(place, "a predicate")
    if isinstance(place, Facing | Without | str) or callable(place):
        return place
    raise MeshError(
        "a place is a group's name or number, fem.BOUNDARY, a predicate of one point, or a tuple "
        f"of places, but this is {place!r:.80}. Name a set of indices with mesh.with_groups."
    )


def select(
    topology: Topology,
    groups: Groups,
    place: Place,
    kinds: tuple[str, ...],
    periodic: Periodic = (),
) -> Members:
    """What a place selects, by kind. A name means the first of `kinds` that has such a group.

    Periodic sides are no boundary. If `kinds` has "edge", a point group comes with its span.
    """
    place = as_place(place)
    found: Members = {}
    if isinstance(place, Without):
        kept, taken = (
            select(topology, groups, p, kinds, periodic) for p in (place.place, place.others)
        )
        return {kind: np.setdiff1d(kept[kind], taken.get(kind, [])) for kind in kept}
    if isinstance(place, tuple):
        for part in place:
            for kind, members in select(topology, groups, part, kinds, periodic).items():
                found[kind] = np.union1d(found.get(kind, members), members)
    elif isinstance(place, Facing):
        if "facet" not in kinds:
            raise MeshError(f"{place!r} is a place of facets, but this takes {kinds[0]}s.")
        found["facet"] = open_sides(topology, periodic)
        if periodic and not len(found["facet"]):
            raise MeshError(
                "every side is periodic, so there is no boundary for a condition or for ds. To "
                "mean the periodic sides, name them."
            )
    elif callable(place):
        found[kinds[0]] = passing(topology, place, kinds[0])
    elif isinstance(place, str | int):
        named = tuple(kind for kind in kinds if kind in KINDS)
        kind = next((kind for kind in named if groups.find(kind, place) is not None), "")
        if not kind:
            raise _no_such_group(groups, place, named)
        found[kind] = np.unique(np.asarray(groups.find(kind, place)))
        if kind == "point" and "edge" in kinds:
            _, found["edge"], found["facet"] = groups.span(topology, place)
    if not any(map(len, found.values())):
        what = "the predicate" if callable(place) else f"the place {place!r}"
        raise MeshError(f"{what} selects no {kinds[0]}s in {groups.source}. {groups}")
    return found


def open_sides(topology: Topology, periodic: Periodic) -> Int[np.ndarray, " facet"]:
    """The exterior facets, less those that periodicity joins."""
    sides, joined = topology.boundary.sides, [own for pair in periodic for own in pair]
    return np.setdiff1d(sides, np.concatenate(joined)) if joined else sides


def listed_points(topology: Topology, groups: Groups, place: Place) -> Int[np.ndarray, " point"]:
    """Those of a place in the order given, without any that refinement has added."""
    if isinstance(place := as_place(place), tuple) and place:
        return _once_each(np.concatenate([listed_points(topology, groups, own) for own in place]))
    found = select(topology, groups, place, ("point", *["facet"] * (topology.dim == 1)))
    if "facet" in found:
        return topology.side_vertices(found["facet"]).ravel()
    if not isinstance(place, str | int):
        return found["point"]
    return np.asarray(groups.find("point", place))[: groups.span(topology, place).given]


def _once_each(numbers: Int[np.ndarray, " number"]) -> Int[np.ndarray, " once"]:
    return numbers[np.sort(np.unique(numbers, return_index=True)[1])]


def place_name(place: Place) -> str:
    """For messages. It has no address in it, so that a new predicate compiles nothing."""
    if isinstance(place, tuple | list):
        return f"({', '.join(map(place_name, place))})"
    return "the predicate" if callable(place) else repr(place)


def _quoted(name: GroupName) -> str:
    return f'"{name}"' if isinstance(name, str) else str(name)


def _no_such_group(groups: Groups, name: GroupName, kinds: tuple[str, ...]) -> MeshError:
    known = {str(key).lower(): key for kind in kinds for key in groups.members[kind]}
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    other = [kind for kind in KINDS if groups.find(kind, name) is not None]
    hint = f" Did you mean {_quoted(known[close[0]])}?" if close else ""
    if other:
        hint = f" It is a group of {other[0]}s, but this takes {kinds[0]}s."
    what = f"{kinds[0]} group" if len(kinds) == 1 else "group"
    return MeshError(f"no {what} {_quoted(name)} in {groups.source}.{hint} {groups}")


def passing(topology: Topology, predicate: Predicate, kind: str) -> np.ndarray:
    if kind != "facet":
        points = topology.centroids if kind == "cell" else topology.points
        return np.flatnonzero(passes(predicate, points))
    vertices, sides = topology.boundary
    return sides[all_passing(topology, predicate, vertices)]


def all_passing(
    topology: Topology, predicate: Predicate, rows: Int[np.ndarray, "... vertex"]
) -> Bool[np.ndarray, "..."]:
    used, position = np.unique(rows, return_inverse=True)
    return np.asarray(passes(predicate, topology.points[used])[position].all(-1))


def passes(
    predicate: Predicate, points: Float[np.ndarray, "point dim"]
) -> Bool[np.ndarray, " point"]:
    """The predicate at each point, now and in float64, whatever is being traced."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        result: object = None
        if len(points) > _ONE_BY_ONE:
            predicate(points[0])  # NumPy refuses a component out of range, and JAX does not.
            # NumPy, `and` and `if` cannot be traced, and need one point at a time.
            with contextlib.suppress(TypeError):
                result = jax.vmap(predicate)(jnp.asarray(points))
        if result is None:
            result = [predicate(point) for point in points]
    if is_traced(result):
        raise MeshError("a predicate cannot depend on traced values: places are fixed numbers.")
    passed = np.asarray(result)
    if passed.dtype != bool or passed.size != len(points):
        raise MeshError(
            "a predicate must give one True or False for a point, as in lambda x: x[0] < 1e-9, "
            f"but gives {passed.dtype} of shape {passed.shape[1:]}."
        )
    return passed.ravel()


def members_given(
    topology: Topology, groups: Groups, kind: str, what: str, given: Place | ArrayLike
) -> np.ndarray:
    """The members of a group that is given as a place, a mask, indices or rows of vertices."""
    if kind == "facet" and callable(given):
        check_takes_one_point(given, "a predicate")
        if not len(sides := passing(topology, given, kind)):
            inner = topology.neighbours.min(1)
            sides = inner[all_passing(topology, given, topology.side_vertices(inner))]
        if len(sides):
            return frozen(np.sort(sides), np.int64)
    if _is_place(groups, kind, what, given):
        return frozen(select(topology, groups, cast(Place, given), (kind,))[kind], np.int64)
    count = topology.num_cells if kind == "cell" else len(topology.points)
    widths = topology.facet_widths
    if kind == "facet" and widths[1:] and isinstance(given, list):
        given = [[*row, row[-1]] if np.shape(row) == (3,) else row for row in given]
    members = np.asarray(given)
    if members.dtype == bool and members.shape == (count,) and kind != "facet":
        members = np.flatnonzero(members)
    if kind == "facet" and members.ndim < 2 and (widths == [1] or not members.size):
        members = members.reshape(-1, widths[0])
    members = index_array(members, what, 2 if kind == "facet" else 1)
    if members.size and not 0 <= members.min() <= members.max() < count:
        raise MeshError(f"{what} has an index out of range: it must be from 0 to {count - 1}.")
    if kind == "facet":
        if members.shape[1] not in widths:
            width = " or ".join(map(str, widths))
            raise MeshError(f"{what} needs a row of {width} vertices for each facet.")
        sides = topology.find_facets(members.astype(np.int64))
        if (sides < 0).any():
            row = members[np.argmin(sides)].tolist()
            raise MeshError(f"{what} lists the vertices {row}, which are no facet of any cell.")
        members = sides
    members = members.ravel()
    if not (members[1:] > members[:-1]).all():
        members = _once_each(members) if kind == "point" else np.unique(members)
    return frozen(members, np.int64)


def points_given(
    topology: Topology, groups: Groups, what: str, given: Place | ArrayLike
) -> tuple[np.ndarray, Span | None]:
    """As `members_given`. A union of point groups keeps what each of them spans."""
    members = members_given(topology, groups, "point", what, given)
    if not _is_place(groups, "point", what, given) or any(map(callable, jax.tree.leaves(given))):
        return members, None
    found = select(topology, groups, place := cast(Place, given), ("point", "edge"))
    listed = listed_points(topology, groups, place)
    span = Span(len(listed), found["edge"], found["facet"])
    return frozen(_once_each(np.concatenate([listed, members])), np.int64), span


def _is_place(groups: Groups, kind: str, what: str, given: Place | ArrayLike) -> bool:
    """A number or a tuple of them is one if groups have those numbers. A list is of indices."""
    parts = given if isinstance(given, tuple) else (given,)
    if any(isinstance(part, Facing | str) or callable(part) for part in parts):
        return True
    if not all(isinstance(part, int | np.integer) and not isinstance(part, bool) for part in parts):
        return False
    known = {groups.find(kind, int(cast(int, part))) is not None for part in parts}
    if len(known) > 1:
        raise MeshError(
            f"{what} is ambiguous: only some of {given!r:.80} are numbers of {kind} groups. Give "
            f"groups as a tuple, and indices as a list. {groups}"
        )
    return True in known


def by_place(given: object) -> list[tuple[Place, object]]:
    """The entries of a dict. A bare value is for the whole boundary."""
    if isinstance(given, Mapping):
        return list(given.items())
    return [] if given is None else [(BOUNDARY, given)]
