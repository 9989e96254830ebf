"""A coefficient that is given place by place, as a dict."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfem.core import (
    AnyArray,
    MeshError,
    Team,
    and_more,
    compiled,
    is_complex,
    is_traced,
    number_dtype,
    replace,
    take,
)
from jaxfem.mesh import Mesh, Place, groups_of, members
from jaxfem.spaces.coefficients import Coefficient, Nodal, Samples, Time
from jaxfem.spaces.region import Places, Region


class Piecewise(Coefficient):
    """A coefficient for each of some places of cells. A later entry wins."""

    places: tuple[Place, ...] = eqx.field(static=True)
    pieces: tuple[Coefficient, ...]

    @property
    def is_continuous(self) -> bool:
        return False

    def _entries(self, mesh: Mesh) -> Int[np.ndarray, " cell"]:
        choice = np.full(mesh.num_cells, -1, np.int32)
        for k, place in enumerate(self.places):
            choice[members(mesh, place, "cell")["cell"]] = k
        return choice

    def choices(self, mesh: Mesh, cells: np.ndarray) -> np.ndarray:
        """The entry that holds in each of the cells."""
        choice = self._entries(mesh)
        missing = cells[choice[cells] < 0]
        if len(missing):
            raise MeshError(
                f"{self.name} has no value in cell {missing.min()}{and_more(len(missing))}: no "
                f"entry covers it. Begin with `lambda x: True` for a default. {groups_of(mesh)}"
            )
        return choice[cells]

    def sample(self, region: Region, t: Time = None) -> Samples:
        if is_traced(cells := region.cells):
            each = [piece.sample(region, t) for piece in self.pieces]
            return _selected(take(self._entries(region.mesh), cells), self._alike(each))
        choice = self.choices(region.mesh, cells)
        chosen = {k: np.flatnonzero(choice == k) for k in np.unique(choice)}
        parts, places = region.dealt([(items, region.subset(items)) for items in chosen.values()])
        samples = self._alike([self.pieces[k].sample(part, t) for k, part in zip(chosen, parts)])
        return _merged(region, samples, places)

    def _alike(self, parts: list[Samples]) -> list[Samples]:
        shapes = {samples.shape[2:] for samples in parts}
        if len(shapes) > 1:
            raise ValueError(
                f"the entries of {self.name} differ in shape: {sorted(shapes)}. Write a scalar "
                "among tensors as a multiple of jnp.eye(dim)."
            )
        return parts

    def spec_on(self, region: Region, t: Time) -> jax.ShapeDtypeStruct:
        cell = 0 if is_traced(region.cells) else region.cells[0]
        specs = [piece.spec_on(region, t) for piece in self.pieces]
        shape = specs[self._entries(region.mesh)[cell]].shape
        return jax.ShapeDtypeStruct(shape, number_dtype(is_complex(specs)))

    def sources(self) -> list[Nodal]:
        return [source for piece in self.pieces for source in piece.sources()]

    def onto(self, mesh: Mesh) -> Coefficient:
        return replace(self, pieces=tuple(piece.onto(mesh) for piece in self.pieces))

    def degree(self, block: int) -> float:
        return max(piece.degree(block) for piece in self.pieces)

    @property
    def inverse_power(self) -> float:
        return max(piece.inverse_power for piece in self.pieces)

    def parts(self) -> list[Coefficient]:
        return [part for piece in self.pieces for part in piece.parts()]

    @property
    def uses_time(self) -> bool:
        return any(piece.uses_time for piece in self.pieces)


def _merged(region: Region, parts: list[Samples], places: list[Places]) -> Samples:
    """The samples of a whole region, from those of its parts."""
    team, count = region.team, 0
    index = np.empty(sum(len(items) for items, _ in places), np.int32)
    for samples, (items, ranks) in zip(parts, places):
        index[items] = count + (ranks if len(samples) > 1 else 0)
        count += max(len(samples) // team.size, 1)
    return _pick(team, parts, team.place_rows(index))


@compiled
def _selected(choice: Int[Array, " item"], parts: list[Samples]) -> Samples:
    """NaN where no part is chosen."""
    choice = jnp.expand_dims(choice, range(1, parts[0].ndim))
    return jnp.select([choice == k for k in range(len(parts))], parts, jnp.nan)


@compiled
def _pick(team: Team, parts: list[Samples], index: Int[AnyArray, " item"]) -> Samples:
    points = max(part.shape[1] for part in parts)
    full = [jnp.broadcast_to(x, (max(len(x), team.size), points, *x.shape[2:])) for x in parts]
    return team.each(lambda own, at: take(jnp.concatenate(own), at))(full, index)
