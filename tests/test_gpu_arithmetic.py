"""Where a GPU computes differently: subnormal numbers, short products, and sums in any order.

`make gpu` runs these on the card. CI runs them on a CPU that is made to behave like one.
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, elastic, shaken, unit
from jax import lax

import jaxfem as fem
from jaxfem.core import device_memory

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("float32")]


@pytest.mark.parametrize("scale", [1.0, 1e9])
def test_a_run_and_its_adjoint_decay_through_the_smallest_numbers(scale):
    V, times = fem.FunctionSpace(fem.interval(6)), np.linspace(0, 15, 301)

    def ends(k):
        decaying, heated = (
            fem.solve_transient(
                scale * MASS, scale * F, fem.interpolate(u0, V), times, dirichlet=0.0
            )
            for F, u0 in (
                (k * STIFFNESS, 1.0),
                (k * STIFFNESS - fem.dx(lambda v: 16 * v.value), 0.0),
            )
        )
        return heated[-1, 3], decaying[-1, 3]

    (steady, left), slope = jax.jit(jax.value_and_grad(ends, has_aux=True))(1.0)
    assert_allclose([steady, slope, 1e30 * left], [2, -2, 0], atol=2e-3)


def squared(G):
    return G @ G.T


def under_a_rule(function):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return ruled


@pytest.mark.parametrize(
    "law",
    [
        lambda G: lax.scan(lambda G, _: (squared(G), None), G, length=2)[0],
        lambda G: lax.cond(G[0, 0] > 0, squared, jnp.negative, G),
        under_a_rule(squared),
        jax.checkpoint(jax.jit(squared)),
    ],
    ids=["scan", "cond", "rule", "checkpoint"],
)
def test_a_users_products_and_their_derivatives_have_full_precision(law):
    V = fem.FunctionSpace(unit("tetra", 1), 1, (3,))

    def energy(values):
        k = lambda x: x @ values[:3] @ x
        return fem.assemble(
            fem.dx(lambda u, k: k * law(u.grad).sum(), k=k), fem.Function(V, values)
        )

    program = jax.export.export(jax.jit(jax.grad(energy)), platforms=["cuda"])(jnp.ones((8, 3)))
    products = [line for line in program.mlir_module().splitlines() if "dot_general " in line]
    assert products and all("HIGHEST" in line for line in products)


def test_newton_settles_where_no_step_is_felt():
    V, tilt = fem.FunctionSpace(shaken(unit("triangle", 5), 0.04)), np.array([0.4, 0.9])
    flux = lambda slope: slope * (1 + slope @ slope) ** -0.5
    F = fem.dx(lambda u, v: flux(u.grad + tilt) @ v.grad - 1e-12 * v.value)
    assert_allclose(
        fem.solve_nonlinear(F, fem.interpolate(0.0, V), dirichlet=0.0).values, 0, atol=1e-5
    )


def test_many_small_bodies_are_factorised_beside_a_large_one():
    """Tiles that one step writes must not overlap. Under its own weight, each body sinks by 1."""
    block, cube = unit("hexahedron", 4), unit("hexahedron", 1)
    points = [block.points, *(cube.points + np.array([2 + 2 * k, 0, 0]) for k in range(100))]
    cells = [block.cells, *(cube.cells + len(block.points) + 8 * k for k in range(100))]
    V = fem.FunctionSpace(fem.Mesh(np.vstack(points), np.vstack(cells)), 1, (3,))
    weight = fem.dx(lambda v: -v.value[2])
    u = fem.solve(elastic(1.0) + MASS, weight, V, solver=fem.Direct())
    assert_allclose(u.values, np.tile([0, 0, -1], (V.num_nodes, 1)), atol=1e-4)


def test_a_card_that_does_not_tell_its_memory_is_not_given_the_hosts(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: None)
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    assert device_memory.__wrapped__() == 2**33


@pytest.mark.parametrize("solver", [fem.CG(), fem.Direct()], ids=["multigrid", "direct"])
def test_a_bar_in_si_units_and_its_gradient(solver):
    V = fem.FunctionSpace(fem.box(12, 5, 5, upper=(0.6, 0.1, 0.1), cell="hexahedron"), 1, (3,))
    pull = fem.ds(lambda v: 1e6 * v.value[0], on="right")

    def stretch(E):
        return fem.solve(elastic(E, 0.0), pull, V, dirichlet={"left": 0.0}, solver=solver)(
            [0.6, 0, 0]
        )[0]

    value, slope = jax.jit(jax.value_and_grad(stretch))(2e11)
    assert_allclose([value, -2e11 * slope], 3e-6, rtol=1e-3)
