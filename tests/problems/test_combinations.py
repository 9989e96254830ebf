"""What must hold wherever features meet, for seeded draws of them.

Each draw compiles a few programs of its own. `JAXFEM_DRAWS=100` tries more.
"""

import os
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CELLS, assert_allclose, curved, scrambled, unit

import jaxfem as fem

DRAWS = int(os.environ.get("JAXFEM_DRAWS", 8))
FAMILIES = {
    "lagrange": fem.LagrangeElement,
    "discontinuous": fem.DiscontinuousElement,
    "raviart-thomas": fem.RaviartThomasElement,
    "nedelec": fem.NedelecElement,
}
DENSITY = lambda x: 2 + jnp.sin(3 * x[0])


@dataclass
class Draw:
    cell: str
    family: str
    degree: int
    geometry: str
    periodic: bool
    mixed: bool
    complex: bool
    x64: bool

    @staticmethod
    def of(seed):
        """The cell, the family and the geometry take turns, so that a few draws have them all."""
        coin = np.random.default_rng(seed).random(6) < [0.5, 0.4, 0.4, 0.3, 0.6, 0.5]
        cell, family = CELLS[seed % 5], list(FAMILIES)[seed % 4 if seed % 5 else seed % 2]
        geometry = ["bent", "moved", "curved", "refined"][(seed + seed // 4) % 4]
        degree = 1 + bool(coin[0] or geometry == "curved")
        periodic = bool(coin[1]) and geometry != "curved"
        return Draw(cell, family, degree, geometry, periodic, *map(bool, coin[2:5]))

    def mesh(self, renumbered=False):
        base = unit(self.cell, 2)
        if renumbered and self.cell != "interval":
            base = scrambled(base)
        x = base.points
        bent = x + 0.1 * (x[:, :1] * (1 - x[:, :1])) * np.cos(3 * x[:, ::-1] + 1)
        if self.geometry == "curved":
            return curved(base)
        if self.geometry == "moved":
            return base.with_points(bent)
        own = fem.Mesh(bent, base.cells)
        own = own.with_groups(facets={"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1})
        return own.refined() if self.geometry == "refined" and base.dim < 3 else own

    def space(self, mesh):
        sides = {"left": "right"} if self.periodic else None
        return fem.FunctionSpace(mesh, self.degree, (), FAMILIES[self.family], sides)

    def value(self, mesh):
        """A constant that the space holds, or a vector that it holds but on bent solids."""
        vector = np.arange(1.0, mesh.dim + 1) if self.family in ("raviart-thomas", "nedelec") else 3
        return vector * (1 + 2j if self.complex else 1.0)


def forms(draw, mesh, source):
    """Diffusion with a mass in one integrand, and a load that `source` balances if it is even."""

    def work(u, v, rho):
        w, z = (u[0], v[0]) if draw.mixed else (u, v)
        own = {"raviart-thomas": "div", "nedelec": "curl"}.get(draw.family, "grad")
        slopes = jnp.sum(getattr(w, own) * getattr(z, own))
        coupled = (u[1].value - jnp.sum(w.value)) * v[1].value if draw.mixed else 0
        return rho * jnp.sum(w.value * z.value) / 0.1 + slopes + coupled

    load = lambda v, rho, f: rho * jnp.sum(f * (v[0] if draw.mixed else v).value) / 0.1
    V = draw.space(mesh)
    spaces = (V, fem.ConstantSpace(mesh)) if draw.mixed else V
    return fem.dx(work, rho=DENSITY), fem.dx(load, rho=DENSITY, f=source), spaces


def first(solution):
    return solution[0] if isinstance(solution, tuple) else solution


@pytest.mark.parametrize("seed", range(DRAWS))
def test_what_always_holds(seed):
    draw = Draw.of(seed)
    rtol = 1e-8 if draw.x64 else 5e-4
    with jax.enable_x64(draw.x64):
        mesh = draw.mesh()
        V, x = draw.space(mesh), np.asarray(mesh.centroids)
        uneven = lambda x: draw.value(mesh) * (1 + x[0] * (1 - x[0]))

        # A field of the space stays, if the load is its own. So it does through kept factors.
        u = fem.interpolate(uneven, V)
        a, L, spaces = forms(draw, mesh, u)
        L += slopes_of(draw, u)
        solved = first(fem.solve(a, L, spaces))
        assert_allclose(solved(x), u(x), rtol, err_msg=str(draw))
        assert_allclose(first(fem.factorized(a, spaces)(L))(x), solved(x), rtol, err_msg=str(draw))

        # A refined copy integrates alike, and so does a renumbered mesh.
        whole = fem.integrate(u)
        if draw.geometry != "curved" or draw.family in ("lagrange", "discontinuous"):
            carried = fem.interpolate(u, draw.space(mesh.refined()))
            assert_allclose(fem.integrate(carried), whole, rtol, err_msg=str(draw))
        other = fem.interpolate(uneven, draw.space(draw.mesh(renumbered=True)))
        assert_allclose(fem.integrate(other), whole, max(rtol, 1e-4), err_msg=str(draw))

        if draw.family == "lagrange":
            check_a_patch_and_its_reactions(draw, V, rtol)


def slopes_of(draw, u):
    own = {"raviart-thomas": "div", "nedelec": "curl"}.get(draw.family, "grad")
    old = fem.derived(lambda u: getattr(u, own), u)
    return fem.dx(lambda v, old: jnp.sum(old * getattr(v[0] if draw.mixed else v, own)), old=old)


def check_a_patch_and_its_reactions(draw, V, rtol):
    """A linear field is kept, and what a source makes leaves through the supports."""
    if draw.periodic and V.mesh.dim == 1:
        return
    slope = np.arange(V.mesh.dim) + 1.0 * (not draw.periodic)
    linear = lambda x: draw.value(V.mesh) * (1 + slope @ x)
    u = fem.solve_poisson(V, 2.0, dirichlet=linear)
    assert_allclose(u.values, fem.interpolate(linear, V).values, rtol, err_msg=str(draw))
    a, L = fem.poisson_forms(2.0, DENSITY)
    leaving = fem.reaction(a, L, fem.solve(a, L, V, dirichlet=0.0), fem.BOUNDARY)
    assert_allclose(leaving, -fem.assemble(L, V).sum(), rtol, err_msg=str(draw))
