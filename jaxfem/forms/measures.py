"""What a term is summed over: cells, facets or single points."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
from jaxtyping import Float

from jaxfem.core import AnyArray
from jaxfem.mesh import (
    Location,
    Mesh,
    Periodic,
    Place,
    cell_patches,
    facet_patches,
    interior_patches,
)
from jaxfem.spaces import Region, as_points, located, on_mesh_points, spot_regions


class Measure(eqx.Module):
    place: Place | None = eqx.field(static=True)
    name: eqx.AbstractClassVar[str]

    @abstractmethod
    def regions(self, mesh: Mesh, points: AnyArray, periodic: Periodic = ()) -> list[Region]:
        """One for each type of cell. Where a rule is still to be chosen, the coarsest."""


class Cells(Measure):
    name: ClassVar[str] = "dx"

    def regions(self, mesh: Mesh, points: AnyArray, periodic: Periodic = ()) -> list[Region]:
        return [Region.of_degree(mesh, points, p, 0) for p in cell_patches(mesh, self.place)]


class Sides(Measure):
    name: ClassVar[str] = "ds"

    def regions(self, mesh: Mesh, points: AnyArray, periodic: Periodic = ()) -> list[Region]:
        patches = facet_patches(mesh, self.place, periodic)
        return [Region.of_degree(mesh, points, patch, 0) for patch in patches]


class InteriorFacets(Measure):
    name: ClassVar[str] = "dS"

    def regions(self, mesh: Mesh, points: AnyArray, periodic: Periodic = ()) -> list[Region]:
        patches = interior_patches(mesh, self.place, periodic)
        return [Region.of_degree(mesh, points, patch, 0) for patch in patches]


class SinglePoints(Measure):
    """Those of the place or, if there is none, those `at` some positions."""

    at: Float[AnyArray, "*spot dim"] | None
    weights: Float[AnyArray, "*spot"]
    name: ClassVar[str] = "dp"

    def regions(self, mesh: Mesh, points: AnyArray, periodic: Periodic = ()) -> list[Region]:
        found = self._located(mesh, points)
        count = len(found[0].cells)
        if self.weights.shape not in ((), (count,)):
            raise ValueError(
                f"weights must have one number for each of the {count} point(s), but has shape "
                f"{self.weights.shape}. A force's direction belongs in the integrand."
            )
        return [region for _, region in spot_regions(mesh, points, found, self.weights)]

    def _located(self, mesh: Mesh, points: AnyArray) -> list[Location]:
        if self.at is None:
            assert self.place is not None
            return on_mesh_points(mesh, self.place)
        x = as_points(mesh, self.at, "at")
        if x.ndim > 2 or not x.size:
            raise ValueError(
                f"at must be one point or a list of them, but has shape {x.shape}. Use a batch "
                "under jax.vmap."
            )
        return located(mesh, points, x.reshape(-1, mesh.dim))
