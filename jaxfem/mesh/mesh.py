"""The mesh that users hold: a topology, its groups and, once moved, its points."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import (
    AnyArray,
    MeshError,
    concrete,
    is_traced,
    may_split,
    replace,
    unmasked,
    whole_number,
)
from jaxfem.mesh import geometry, validation
from jaxfem.mesh.bisection import refine_locally
from jaxfem.mesh.cotangents import Flattening
from jaxfem.mesh.export import to_meshio
from jaxfem.mesh.partition import Partition, team_for
from jaxfem.mesh.places import (
    ByPlace,
    GroupName,
    Groups,
    Place,
    members_given,
    points_given,
)
from jaxfem.mesh.refinement import refine
from jaxfem.mesh.topology import Block, Topology, centroids

if TYPE_CHECKING:
    import meshio

T = TypeVar("T")
# One for each type of cell, and bare if there is only one type.
ByType: TypeAlias = T | dict[str, T]
NamedSets = ByPlace[Place | ArrayLike] | None


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Mesh:
    """Points and the cells between them, with named groups.

    Args:
        points: Coordinates, of shape `(points, dim)`.
        cells: The nodes of each cell, in meshio's order. One array, whose type follows from its
            width and the dimension, or a dict such as `{"triangle": ..., "quad": ...}`.

    Raises:
        MeshError: If a cell is flat, folded, repeated or of an unsupported type, or names a point
            that is not there.

    Examples:
        >>> fem.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
        <Mesh of 3 points in 2D, 1 triangle. It has no groups.>
    """

    _topology: Topology
    _groups: Groups
    _moved: Float[Array, "point dim"] | None = None
    _partition: Partition | None = None
    _is_gradient: bool = False

    def __init__(self, points: ArrayLike, cells: ArrayLike | Mapping[str, ArrayLike]) -> None:
        topology = validation.checked_topology(unmasked(points), cells)
        vars(self).update(_topology=topology, _groups=Groups())

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, object]], tuple]:
        """Checkpoints depend on this key."""
        static = self._topology, self._groups, self._partition, Flattening(self._is_gradient)
        return [(jax.tree_util.GetAttrKey("_moved"), self._moved)], static

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Sequence[object]) -> Self:
        *parts, flattening = static
        fields = dict(zip(("_topology", "_groups", "_partition", "_moved"), (*parts, *children)))
        return replace(object.__new__(cls), **fields, _is_gradient=flattening.rebuilds_gradient())

    def __eq__(self, other: object) -> bool:
        return cast(bool, eqx.tree_equal(self, other))

    def __hash__(self) -> int:
        return hash((self._topology, self._groups, self._moved, self._partition))

    def __repr__(self) -> str:
        split = "" if self._partition is None else f", on {self._partition.team}"
        return f"<Mesh of {self._topology}{split}. {self._groups}>"

    @property
    def points(self) -> Float[AnyArray, "point dim"]:
        """The coordinates: a NumPy array unless they are traced."""
        if self._moved is None and self._is_gradient:
            raise MeshError(
                "this is the gradient in a mesh that was never moved, whose points do not vary. "
                "Differentiate in mesh.with_points(mesh.points)."
            )
        return self._topology.points if self._moved is None else self._moved

    @property
    def cells(self) -> ByType[Int[np.ndarray, "cell node"]]:
        """The nodes of each cell: an array, or a dict by type where types are mixed."""
        return by_type(self, list(self._topology.cells.values()))

    @property
    def num_cells(self) -> int:
        """The number of cells, of all types."""
        return self._topology.num_cells

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self._topology.points.shape[1]

    @property
    def centroids(self) -> Float[AnyArray, "cell dim"]:
        """The image of the reference cell's centre in each cell."""
        if self._moved is None:
            return self._topology.centroids
        return centroids(self._topology.blocks, coordinates(self))

    @property
    def cell_groups(self) -> dict[GroupName, Int[np.ndarray, " cell"]]:
        """The indices of the cells in each group."""
        return dict(self._groups.members["cell"])

    @property
    def facet_groups(self) -> dict[GroupName, Int[np.ndarray, "facet vertex"]]:
        """A row of vertices for each facet in each group.

        In a group with quads too, a triangle repeats its last vertex.
        """
        groups = self._groups.members["facet"]
        return {name: self._topology.side_vertices(sides) for name, sides in groups.items()}

    @property
    def point_groups(self) -> dict[GroupName, Int[np.ndarray, " point"]]:
        """The indices of the points in each group."""
        return dict(self._groups.members["point"])

    def map(self, X: ArrayLike, cell: str | None = None) -> Float[AnyArray, "cell point dim"]:
        """Reference points carried into every cell.

        Args:
            X: Reference points, of shape `(points, ref)`.
            cell: The type of cell, which a mixed mesh needs.

        Returns:
            An array of shape `(cells, points, dim)`.
        """
        block = self._block(cell)
        return geometry.positions(coordinates(self)[block.nodes], block.element.tabulate(X))

    def jacobian(
        self, X: ArrayLike, cell: str | None = None
    ) -> Float[AnyArray, "cell point dim ref"]:
        """J[a, b] = ∂x_a/∂X_b at reference points in every cell.

        Args:
            X: Reference points, of shape `(points, ref)`.
            cell: The type of cell, which a mixed mesh needs.

        Returns:
            An array of shape `(cells, points, dim, ref)`.
        """
        block = self._block(cell)
        return geometry.jacobians(coordinates(self)[block.nodes], block.element.tabulate(X, True))

    def _block(self, cell: str | None) -> Block:
        blocks = self._topology.blocks
        chosen = [b for b in blocks if cell == b.type]
        chosen = chosen or [b for b in blocks if cell in (None, b.cell.name, b.cell)]
        if len(chosen) != 1:
            raise MeshError(f"pick one type with cell=, from: {', '.join(b.type for b in blocks)}.")
        return chosen[0]

    def with_points(self, points: Float[AnyArray, "point dim"]) -> "Mesh":
        """The same mesh moved. This is how shape derivatives are taken.

        Args:
            points: The new coordinates, which may be traced.

        Returns:
            A mesh with the same cells and groups, whose leaf is its points.

        Raises:
            MeshError: If a cell becomes flat or turns inside out. Traced, that gives NaN.
        """
        points = (
            jnp.asarray(points, float) if is_traced(points) else np.array(unmasked(points), float)
        )
        shape = self._topology.points.shape
        if self.dim == 1 and points.ndim == 1:
            points = points[:, None]
        if points.shape != shape:
            raise MeshError(f"the new points must have shape {shape}, but have {points.shape}.")
        if (known := concrete(points)) is not None:
            known = validation.checked_points(known)
            geometry.check_cells(self._topology, known, self._topology.signs)
        return replace(self, _moved=points)

    def with_groups(
        self, cells: NamedSets = None, facets: NamedSets = None, points: NamedSets = None
    ) -> "Mesh":
        """The same mesh with more groups.

        Args:
            cells: A dict from each name to a place, to a list of indices or to a mask.
            facets: A dict from each name to a place, or to rows of vertices. A predicate that no
                exterior facet passes selects the interior ones that do.
            points: As `cells`. Indices keep their order, which is that of the weights of `dp`.

        Returns:
            A mesh on which each name is a place.

        Raises:
            MeshError: If a place selects nothing, or a member is not in the mesh.
        """
        old, spans = self._groups, dict(self._groups.spans)
        members = {kind: dict(named) for kind, named in old.members.items()}
        for kind, named in ("cell", cells), ("facet", facets), ("point", points):
            for name, given in (named or {}).items():
                name = int(name) if isinstance(name, np.integer) else name
                if not isinstance(name, str | int):
                    raise MeshError(
                        f"a group's name is a string or an integer, but this one is {name!r}."
                    )
                what = f"the {kind} group {name!r}"
                if kind != "point":
                    members[kind][name] = members_given(self._topology, old, kind, what, given)
                    continue
                members[kind][name], span = points_given(self._topology, old, what, given)
                spans.pop(name, None)
                spans |= {name: span} if span else {}
        return replace(self, _groups=Groups(members, old.numbers, old.source, spans))

    def refined(self, times: int = 1, cells: Place | ArrayLike | None = None) -> "Mesh":
        """Each cell halved along every edge. A pyramid gives six pyramids and four tetrahedra.

        Args:
            times: How often.
            cells: A place, a mask or indices. Only these simplices are then refined, each into 2ᵈ
                or more, and as many others as keep the mesh conforming.

        Returns:
            A mesh of the same geometry, with the same groups. Old points keep their numbers.

        Raises:
            MeshError: If `cells` is given for a mesh that is not of simplices, or does not fit it.

        Examples:
            >>> fem.interval(4).refined(cells=[0]).num_cells
            5
        """
        times = whole_number(times, "times", 0, MeshError)
        old = self._topology, self._groups, self._moved
        if cells is None:
            topology, groups, moved = refine(*old, times)
        elif is_traced(cells):
            raise MeshError("cells= is traced, but a mesh's cells are fixed. Refine outside jit.")
        else:
            chosen = members_given(*old[:2], "cell", "cells=", cells)
            topology, groups, moved = refine_locally(*old, chosen, times)
        partition = self._partition and Partition.of(topology, self._partition.team)
        return replace(self, _topology=topology, _groups=groups, _moved=moved, _partition=partition)

    def sharded(self, devices: Sequence[jax.Device] | None = None) -> "Mesh":
        """The same mesh, with its assembly and solves split over several devices.

        Coefficients and results stay whole arrays, in the order that they had. Every process that
        has one of the devices must run the same program.

        Args:
            devices: By default `jax.devices()`, which are those of every process.

        Returns:
            A mesh with the same points, cells and groups. It stays sharded when it is moved,
            refined or given more groups.

        Raises:
            TypeError: If `devices` is not a list of JAX's devices.
            ValueError: If one is repeated, they differ in kind, or none is this process's.
            MeshError: If the processes have different meshes.

        Examples:
            >>> V = fem.FunctionSpace(fem.interval(4).sharded())
            >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0)(0.5):.3f}")
            1.000
        """
        team = team_for(devices)
        return replace(
            self, _partition=Partition.of(self._topology, team) if team.is_split else None
        )

    def to_meshio(self) -> "meshio.Mesh":
        """A `meshio.Mesh`, with the groups as its cell sets and point sets."""
        return to_meshio(self._topology, self._groups, np.asarray(self.points))


def by_type(mesh: Mesh, items: Sequence[T]) -> ByType[T]:
    """One item for each block: bare if there is one block, and in a dict by type otherwise."""
    return items[0] if len(items) == 1 else dict(zip(mesh._topology.cells, items))


def coordinates(mesh: Mesh) -> Float[AnyArray, "point dim"]:
    """The points to compute with: NaN if they are traced and some cell on them is not valid."""
    topology, moved = mesh._topology, mesh._moved
    if moved is None:
        return topology.points
    if moved.shape != topology.points.shape:
        raise MeshError(f"the mesh's points have shape {moved.shape}. Use a batch under jax.vmap.")
    if is_traced(moved):
        return geometry.nan_unless_valid(topology, moved, partition_of(mesh))
    # An optimizer can change this leaf without going through `with_points`.
    points = np.asarray(moved, float)
    geometry.check_cells(topology, validation.checked_points(points), topology.signs)
    return points


def partition_of(mesh: Mesh) -> Partition | None:
    """None also where the caller's own work is on one device, and cannot be split further."""
    return mesh._partition if may_split() else None
