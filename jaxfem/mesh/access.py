"""What the other packages may read of a mesh, and the copies of it that they may make."""

from collections.abc import Sequence

from jaxtyping import Float

from jaxfem.core import AnyArray, MeshError, replace
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.places import Groups, Members, Periodic, Place, select
from jaxfem.mesh.topology import Topology


def members(mesh: Mesh, place: Place, *kinds: str, periodic: Periodic = ()) -> Members:
    return select(mesh._topology, mesh._groups, place, kinds, periodic)


def topology_of(mesh: Mesh) -> Topology:
    return mesh._topology


def groups_of(mesh: Mesh) -> Groups:
    return mesh._groups


def unsharded(mesh: Mesh) -> Mesh:
    return replace(mesh, _partition=None)


def moved_points(mesh: Mesh) -> Float[AnyArray, "point dim"] | None:
    """The mesh's one leaf, unchecked. It is None until the mesh is moved."""
    return mesh._moved


def preferring_moved(meshes: Sequence[Mesh]) -> Mesh:
    """The first that is moved or, if none is, the first."""
    return min(meshes, key=lambda mesh: mesh._moved is None)


def unmoved(mesh: Mesh) -> Mesh:
    return replace(mesh, _moved=None)


def as_argument(mesh: Mesh) -> Mesh:
    """The mesh that a gradient lives on, which is not itself a gradient."""
    return replace(mesh, _is_gradient=False) if mesh._is_gradient else mesh


def regrouped(mesh: Mesh, groups: Groups) -> Mesh:
    return replace(mesh, _groups=groups)


def check_mesh(own: Mesh, expected: Mesh, name: str) -> None:
    if own._topology != expected._topology:
        raise MeshError(
            f"{name} lives on another mesh ({own._topology}) than this one "
            f"({expected._topology}). Carry it over with interpolate or project, or move a mesh "
            "with with_points."
        )
