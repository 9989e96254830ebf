"""What is read from an integrand before it runs: its quadrature, and its symmetry."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STIFFNESS, assert_allclose, elastic, stokes, unit

import jaxfem as fem
from jaxfem.forms import bind, is_symmetric

CUBES = unit("hexahedron", 2)
SHAKEN = fem.Mesh(
    CUBES.points + 0.1 * (CUBES.points == 0.5).all(1)[:, None] * [1, -0.5, 0.7],
    {"hexahedron": CUBES.cells},
)
RUBBER = fem.dx(lambda u: jnp.log(jnp.linalg.det(jnp.eye(3) + u.grad)) ** 2)


def points(form, mesh, fields):
    return len(bind(form, [fem.FunctionSpace(mesh, 1, (3,))] * fields, mesh)[0].weights)


@pytest.mark.parametrize("mesh", [CUBES, SHAKEN, CUBES.with_points(CUBES.points)])
def test_a_stiffness_on_trilinear_cells_has_eight_points(mesh):
    assert points(elastic(1.0), mesh, 2) == points(RUBBER, mesh, 1) == 8
    assert (
        points(
            fem.dx(lambda u, v, k: k * jnp.sum(u.grad * v.grad), k=lambda x: jnp.exp(x[0])), mesh, 2
        )
        == 8
    )


def test_polynomials_in_callables_and_in_cases_stay_exact():
    u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(CUBES))
    energy = lambda k: fem.assemble(fem.dx(lambda u, k: k * u.grad @ u.grad, k=k), u)
    assert_allclose(energy(lambda x: x[0] ** 7), 1 / 8, rtol=1e-13)
    assert_allclose(energy(lambda x: jnp.where(x[0] < 0.5, 0, x[1] ** 6)), 1 / 14, rtol=1e-13)
    assert_allclose(
        fem.assemble(fem.dx(lambda u: jnp.abs(u.value - 0.5) ** 7), u), 2**-10, rtol=1e-13
    )


def test_cells_that_are_not_affine_keep_volumes_and_the_patch_test():
    V = fem.FunctionSpace(SHAKEN)
    assert_allclose(fem.assemble(fem.dx(lambda x: x[0] ** 2), mesh=SHAKEN), 1 / 3, rtol=1e-13)
    forces = fem.assemble(STIFFNESS, V, V) @ (V.points @ [1.0, 2.0, 3.0])
    assert abs(forces[np.abs(V.points - 0.5).max(1).argmin()]) < 1e-14


def test_sheared_cells_are_affine():
    sheared = fem.Mesh(
        CUBES.points @ np.triu(np.full((3, 3), 0.7)) + 5, {"hexahedron": CUBES.cells}
    )
    mass = fem.dx(lambda u, v: u.value @ v.value)
    assert (points(mass, sheared, 2), points(mass, SHAKEN, 2)) == (8, 27)
    assert_allclose(fem.assemble(fem.dx(lambda: 1.0), mesh=sheared), 0.7**3)


PLANE = unit("triangle", 1)
SCALAR, VECTOR = fem.FunctionSpace(PLANE), fem.FunctionSpace(PLANE, 1, (2,))
TENSOR = lambda K: fem.dx(lambda u, v, K: v.grad @ K @ u.grad, K=np.array(K))
VOIGT = lambda g: (g + g.T).ravel()[np.array([0, 3, 1])]
DIVERGENCE = fem.dx(lambda u, v: u[1].value * jnp.trace(v[0].grad))
GRADIENT = fem.dx(lambda u, v: v[1].value * jnp.trace(u[0].grad))


@pytest.mark.parametrize(
    ("form", "spaces", "expected"),
    [
        (elastic(3.0), VECTOR, True),
        (stokes(2.0), (VECTOR, SCALAR), True),
        (DIVERGENCE + GRADIENT, (VECTOR, SCALAR), True),
        (DIVERGENCE - GRADIENT, (VECTOR, SCALAR), False),
        (TENSOR([[2, 1], [1, 3]]), SCALAR, True),
        (TENSOR([[2, 1], [1.001, 3]]), SCALAR, False),
        (
            fem.dx(lambda u, v: VOIGT(u.grad) @ VOIGT(v.grad) + u.value[-1] * v.value[1]),
            VECTOR,
            True,
        ),
        (
            fem.dx(lambda u, v, x: jnp.where(x[0] < 0, 1, jnp.exp(x[1])) * u.value * v.value),
            SCALAR,
            True,
        ),
        (
            fem.dx(lambda u, v, x: jnp.where(x[0] < 1e99, u.value, u.grad[0]) * v.value),
            SCALAR,
            False,
        ),
        (fem.dx(lambda u, v: u.grad @ v.grad + 1e-30 * u.grad[0] * v.value), SCALAR, False),
        (fem.dx(lambda u, v: u.grad @ v.grad + jnp.sin(u.value) * v.value), SCALAR, True),
        (fem.dx(lambda u, v: jnp.exp(u.value) * u.grad @ v.grad), SCALAR, False),
    ],
)
def test_symmetry(form, spaces, expected):
    assert is_symmetric(bind(form, [spaces] * 2, PLANE)) == expected
