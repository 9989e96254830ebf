"""Problems with closed forms, in drawn units and places. Each result is right, or is a failure.

A problem maps its drawn numbers to fields, the solve's `info`, and what the fields should be. The
numbers are traced, so each problem compiles once in each precision.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS

import jaxfem as fem

DRAWS = 25


def placed(mesh, p):
    """The unit square at another size and place, and made thinner."""
    return mesh.with_points(
        p["size"] * (p["shift"] + mesh.points * jnp.array([[1, 1 / p["thin"]]]))
    )


def wall(p, n):
    """Heat crosses two layers, and leaves into the air."""
    mesh = fem.unit_square(n)
    V, inner = fem.FunctionSpace(placed(mesh, p)), mesh.centroids[:, 0] < 0.5
    alpha = fem.per_cell(mesh, p["material"] * jnp.where(inner, p["contrast"], 1))
    conductance, air = p["material"] / p["size"], p["amplitude"] * p["offset"]
    u, info = fem.solve_poisson(
        V,
        alpha,
        outflux={"left": -conductance * p["amplitude"]},
        robin={"right": (conductance / p["weak"], air)},
        full_output=True,
    )
    x, middle, end = V.points[:, 0], V.points[:, 0].sort()[V.num_nodes // 2], V.points[:, 0].max()
    path = end - jnp.maximum(x, middle) + jnp.maximum(middle - x, 0) / p["contrast"]
    return [u.values], info, [air + p["amplitude"] * (p["weak"] + path / p["size"])]


def beam(p, n):
    """A moment bends it into a parabola."""
    mesh = fem.rectangle(n, 2, cell="quad")
    V = fem.FunctionSpace(placed(mesh, p | {"shift": 0}), 2, (2,))
    axis, curvature = p["size"] / p["thin"] / 2, 1e-3 / p["size"]
    a = fem.dx(lambda u, v, E: E / 2 * jnp.sum((u.grad + u.grad.T) * v.grad), E=p["material"])
    L = fem.ds(lambda v, x: p["material"] * curvature * (x[1] - axis) * v.value[0], on="right")
    u, info = fem.solve(a, L, V, dirichlet={"left": 0.0}, full_output=True)
    x, y = V.points.T
    return [u.values], info, [curvature * jnp.column_stack([x * (y - axis), -(x**2) / 2])]


def channel(p, n):
    """Plane Poiseuille flow, with the pressure's constant left free."""
    mesh = placed(fem.unit_square(n), p | {"shift": 0, "thin": 1})
    V, Q = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)
    profile = lambda x: p["amplitude"] * jnp.array([0, 0.25 - (x[0] / p["size"] - 0.5) ** 2])
    viscous = fem.dx(lambda u, v, mu: mu * jnp.sum(u[0].grad * v[0].grad), mu=p["material"])
    pressure = fem.dx(lambda u, v: u[1].value * v[0].grad.trace() + v[1].value * u[0].grad.trace())
    level = [(None, fem.Function(Q, np.ones(Q.num_nodes)))]
    fields, info = fem.solve(
        viscous - pressure, 0, (V, Q), dirichlet=(profile, None), nullspace=level, full_output=True
    )
    drop = p["material"] / p["size"] * p["amplitude"] * (1 - 2 * Q.points[:, 1] / p["size"])
    return [u.values for u in fields], info, [jax.vmap(profile)(V.points), drop]


def two_fields(p, n):
    """A nonlinear field beside a constant one of another size. Its square is linear in x."""
    V, unit = fem.FunctionSpace(placed(fem.unit_square(n, "quad"), p)), p["amplitude"]
    first = fem.dx(lambda u, v: u[0].grad @ v[0].grad)
    second = fem.dx(lambda u, v: u[1].value / unit * u[1].grad @ v[1].grad)
    guess = tuple(fem.Function(V, jnp.full(V.num_nodes, c)) for c in (p["material"], unit))
    fields, info = fem.solve_nonlinear(
        first + second,
        guess,
        dirichlet=(p["material"], {"left": unit, "right": 3 * unit}),
        full_output=True,
    )
    x = V.points[:, 0] - V.points[:, 0].min()
    return [u.values for u in fields], info, [guess[0].values, unit * jnp.sqrt(1 + 8 * x / x.max())]


def drum(p, n):
    """The lowest tones of a strip held at its ends, which degree 1 gives in closed form."""
    V = fem.FunctionSpace(placed(fem.rectangle(n, 1, cell="quad"), p | {"shift": 0}))
    held = {"left": 0.0, "right": 0.0}
    a, m = p["material"] * STIFFNESS, p["material"] / p["size"] ** 2 * MASS
    (values, _), info = fem.eigenpairs(a, m, V, 1, dirichlet=held, full_output=True)
    return [values], info, [6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))]


def draw(random, hard):
    """Units always vary. What costs digits varies only if the problem is to be hard."""
    decades = {"size": (-6, 5), "material": (-9, 12), "amplitude": (-6, 6)}
    costly = {"shift": 4, "thin": 4, "contrast": 14, "offset": 8, "weak": 10}
    decades |= {name: (0, most * hard * random.random() + 0.5) for name, most in costly.items()}
    return {name: 10 ** random.uniform(*span) for name, span in decades.items()}


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 1e-3), (True, 2e-6)], ids=["32", "64"])
@pytest.mark.parametrize(
    ("problem", "n"),
    [
        (wall, 4),
        (wall, 24),
        (beam, 8),
        (beam, 32),
        (channel, 3),
        (channel, 8),
        (two_fields, 4),
        (two_fields, 16),
        (drum, 12),
        (drum, 240),
    ],
)
def test_a_result_is_right_or_a_failure(problem, n, x64, tolerance):
    random, solve = np.random.default_rng(0), jax.jit(lambda p: problem(p, n))
    solved = 0
    for hard in [False] * DRAWS + [True] * DRAWS:
        p = draw(random, hard)
        with jax.enable_x64(x64):
            fields, info, expected = jax.device_get(solve(p))
        assert info.converged or hard, (p, info)
        solved += hard and bool(info.converged)
        for found, wanted in zip(fields, expected):
            error = abs(found - wanted).max() / abs(wanted).max()
            assert error < tolerance if info.converged else np.isnan(found).all(), (p, error)
    # Many hard walls are beyond float32: their contrasts reach 1e14.
    assert solved >= DRAWS * (0.88 if x64 else 0.48 if problem is wall else 0.76)
