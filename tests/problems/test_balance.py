"""What goes in comes out: loads on a null space, and reactions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STIFFNESS, assert_allclose, elastic, stokes, unit

import jaxfem as fem

SQUARE = fem.FunctionSpace(fem.unit_square(12))
ROUND = fem.FunctionSpace(fem.disk(3))
HALVES = {lambda x: x[0] < 0.5: 1.0, lambda x: x[0] > 0.5: -0.99}
SAMPLED = lambda V: fem.per_cell(V.mesh, V.mesh.centroids[:, 0] ** 2)


@pytest.mark.parametrize(
    ("V", "f", "outflux", "balanced"),
    [
        (SQUARE, 1.0, 0.25, True),
        (SQUARE, 1.0, 0.2499, False),
        (SQUARE, HALVES, 0.0, False),
        (SQUARE, SAMPLED(SQUARE), 1 / 12, True),
        (SQUARE, SAMPLED(SQUARE), 0.96 / 12, False),
        (SQUARE, lambda x: 1.0 * (x[0] < 0.43), 0.43 / 4, True),
        (ROUND, 1.0, 0.5, True),
        (ROUND, 1.0, 0.46, False),
        (fem.FunctionSpace(ROUND.mesh.refined(2)), 1.0, 0.5, True),
        (fem.FunctionSpace(fem.disk(3, degree=2), 2), 1.0, 0.5, True),
        (fem.FunctionSpace(fem.disk(3, degree=2), 2), 1.0, 0.497, False),
    ],
)
def test_only_what_the_mesh_explains_of_an_imbalance_is_removed(V, f, outflux, balanced):
    assert fem.solve_poisson(V, f=f, outflux=outflux, full_output=True)[1].converged == balanced


def test_so_it_is_with_a_null_space_under_jit():
    level, a = [fem.interpolate(1.0, SQUARE)], STIFFNESS

    def statuses(share):
        L = fem.dp(lambda v: v.value, at=[[0.2, 0.3], [0.7, 0.7]], weights=jnp.array([1, -share]))
        kept = fem.factorized(a, SQUARE, nullspace=level)
        found = (
            fem.solve(a, L, SQUARE, nullspace=level, full_output=True),
            kept(L, full_output=True),
        )
        return jnp.array([info.status for _, info in found])

    assert jax.jit(jax.vmap(statuses))(jnp.array([1, 0.999])).tolist() == [[0, 0], [6, 6]]


def test_an_outlet_must_take_what_the_inlet_gives():
    mesh = fem.unit_square(16)
    spaces = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)

    def status(speed):
        inlet = lambda x: jnp.array([6 * x[1] * (1 - x[1]), 0])
        walls = {"left": inlet, "right": (speed, 0.0), ("top", "bottom"): 0.0}
        options = {
            "dirichlet": (walls, None),
            "nullspace": [(None, fem.interpolate(1.0, spaces[1]))],
        }
        return fem.solve(stokes(1.0), 0, spaces, full_output=True, **options)[1].status

    assert (status(1.0), status(0.95)) == (0, 6)


@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 1), ("quad", 2), ("tetra", 2), ("tetra", 1)]
)
def test_supports_that_meet_share_their_nodes(cell, degree):
    V = fem.FunctionSpace(unit(cell, 4), degree)
    sides = list(V.mesh.facet_groups)

    def reactions(f, slope):
        a, L = fem.poisson_forms(f=f)
        u = fem.solve(a, L, V, dirichlet=lambda x: slope * (x[0] + 2 * x[1]))
        return jnp.array([fem.reaction(a, L, u, side) for side in sides])

    heated, tilted = jax.jit(jax.vmap(reactions))(*jnp.eye(2))
    assert_allclose(heated.sum(), -1)
    assert_allclose(heated, -1 / len(sides), rtol=0.03)
    flows = {"left": -1, "right": 1, "bottom": -2, "top": 2, "front": 0, "back": 0}
    assert_allclose(tilted, [flows[side] for side in sides], atol=1e-8)


def test_a_support_beside_a_free_facet_keeps_its_nodes():
    electrodes = {"a": lambda x: x[1] == 0 and x[0] < 0.3, "b": lambda x: x[1] == 0 and x[0] > 0.45}
    V = fem.FunctionSpace(fem.unit_square(4).with_groups(facets=electrodes))
    u = fem.solve(STIFFNESS, 0, V, dirichlet={"a": 0.0, "b": 1.0})
    current = fem.assemble(STIFFNESS, u, u)
    assert_allclose([fem.reaction(STIFFNESS, 0, u, name) for name in "ab"], [-current, current])
    cube = fem.interpolate(lambda x: x[0], fem.FunctionSpace(unit("hexahedron", 1)))
    assert_allclose(fem.reaction(STIFFNESS, 0, cube, "right"), 1)


def test_a_reaction_beside_a_space_with_no_node_there():
    mesh = unit("quad", 2)
    u = fem.interpolate(lambda x: x * jnp.array([1, 0]), fem.FunctionSpace(mesh, 1, (2,)))
    a = fem.dx(lambda u, v: jnp.sum(u[0].grad * v[0].grad) - u[1].value * v[0].div)
    force, none = fem.reaction(a, 0, (u, fem.per_cell(mesh, np.full(4, 3.0))), "right")
    assert_allclose([*force, none], [-2, 0, 0], atol=1e-12)
    with pytest.raises(fem.MeshError, match="no node"):
        fem.reaction(elastic(1.0), 0, fem.per_cell(mesh, np.ones((4, 2))), "right")
