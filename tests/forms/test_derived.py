import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from helpers import CELLS, MASS, STIFFNESS, assert_allclose, check_derivatives, mixed, unit

import jaxfem as fem


@pytest.mark.parametrize("cell", ["mixed", *CELLS])
def test_it_is_its_function_of_the_fields(cell):
    mesh = mixed() if cell == "mixed" else unit(cell, 2)
    u = fem.interpolate(lambda x: x[0] ** 2, fem.FunctionSpace(mesh, 2))
    field = fem.derived(lambda u, x, k: jnp.stack([k * u.grad[0], u.value * x[0]]), u, k=3.0)
    at = np.random.default_rng(0).uniform(size=(2, 3, mesh.dim))
    expected = np.stack([6 * at[..., 0], at[..., 0] ** 3], axis=-1)
    assert_allclose(field(at), expected, atol=1e-12)
    assert_allclose(jax.jit(lambda field, x: field(x))(field, at), expected, atol=1e-12)
    assert_allclose(fem.integrate(field), [3, 1 / 4])


def test_a_jump_is_taken_from_the_cell_that_asks():
    mesh = fem.interval(2)
    slope = fem.derived(lambda u: u.grad[0], fem.Function(fem.FunctionSpace(mesh), [0, 1, 3]))
    broken = fem.FunctionSpace(mesh, 1, family=fem.DiscontinuousElement)
    assert_allclose(fem.interpolate(slope, broken).values, [2, 2, 4, 4])
    nested = fem.derived(lambda s: s**2, s={lambda x: True: slope, lambda x: x[0] > 0.5: 1.0})
    assert_allclose(fem.assemble(fem.ds(lambda s: s, s=nested), mesh=mesh), 5)
    elsewhere = fem.FunctionSpace(fem.interval(1, 0.1, 0.9))
    assert_allclose(fem.interpolate(slope, elsewhere).values, [2, 4])


def test_an_exponential_coefficient_and_its_derivatives():
    V = fem.FunctionSpace(fem.interval(2), 3)

    def flux(p):
        alpha = fem.derived(lambda m: jnp.exp(m.value), fem.Function(V, p[0] * V.points[:, 0]))
        u = fem.solve_poisson(V, alpha, dirichlet={"left": 0.0, "right": 1.0})
        return fem.derived(lambda u, alpha: alpha * u.grad[0], u, alpha=alpha)(p[1])

    assert_allclose(check_derivatives(flux, [1.0, 0.3])[0], 1 / (1 - np.exp(-1)), rtol=1e-3)


def test_it_gets_the_time(float32):
    V = fem.FunctionSpace(fem.interval(2))
    heating = fem.derived(lambda q, t: q.value * t, fem.interpolate(2.0, V))
    F = STIFFNESS - fem.dx(lambda v, f: f * v.value, f=heating)
    found = fem.solve_transient(MASS, F, fem.interpolate(0.0, V), [0, 3], scheme="crank_nicolson")
    assert_allclose(found[-1], 9, rtol=1e-5)
    with pytest.raises(ValueError, match="takes the time"):
        heating(0.5)


def test_stresses_and_stored_values_are_written(tmp_path):
    mesh = fem.unit_square(2)
    u = fem.interpolate(lambda x: x * x[0], fem.FunctionSpace(mesh, 2, (2,)))
    stored = fem.interpolate(lambda x: x[0], fem.QuadratureSpace(mesh, 2))
    level = fem.interpolate(7.0, fem.ConstantSpace(mesh))
    fem.write(tmp_path / "a.vtu", s=fem.derived(lambda u: 5 * u.grad, u), q=stored, level=level)
    file = meshio.read(tmp_path / "a.vtu")
    assert_allclose(file.point_data["s"][:, [0, 3]], file.points[:, :2] * [10, 5], atol=1e-12)
    assert_allclose(file.cell_data["q"][0], mesh.centroids[:, 0])
    assert_allclose(file.cell_data["level"][0], [7] * 8)


def test_components_and_multiples():
    V = fem.FunctionSpace(fem.unit_square(1), shape=(2,))
    slopes = fem.derived(lambda u: u.grad, fem.Function(V, V.points @ np.array([[1, 3], [2, 4]])))
    assert_allclose((-slopes[:, 1] / 2)([0.2, 0.7]), [-1, -2])
    corner = lambda k: fem.integrate((np.float64(2) * slopes * k)[1][0])
    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(corner)))(jnp.array([5.0])), [[30], [6]])
    for error, call in [(IndexError, lambda: slopes[2]), (TypeError, lambda: slopes[0, 0][0])]:
        with pytest.raises(error):
            call()


def test_a_field_of_a_stack_is_a_series(tmp_path):
    V, E = fem.FunctionSpace(fem.interval(1)), np.array([10.0, 20.0])
    u, stress = fem.Function(V, [0, 1]), lambda u: fem.derived(lambda u, E: E * u.grad[0], u, E=E)
    stack, stresses = jax.vmap(lambda k: (k * u, stress(k * u)))(jnp.array([1.0, 3.0]))
    fem.write(tmp_path / "a.pvd", before=stresses[1], after=stress(stack)[1])
    for k, expected in enumerate([20, 60]):
        cell_data = meshio.read(tmp_path / f"a_000{k}.vtu").cell_data
        assert_allclose([cell_data["before"], cell_data["after"]], expected)
    longer = jax.vmap(lambda k: k * u)(jnp.ones(3))
    with pytest.raises(ValueError, match="series of different lengths"):
        fem.write(tmp_path / "b.pvd", s=fem.derived(lambda a, b: a + b, a=stack, b=longer))


def test_bad_fields():
    u, other = (fem.interpolate(1.0, fem.FunctionSpace(fem.interval(n))) for n in (2, 3))
    for error, words, call in [
        (TypeError, "has 2 field", lambda: fem.derived(lambda u, v: u.value, u)),
        (TypeError, "needs a Function", lambda: fem.derived(lambda x: x)),
        (TypeError, "takes a Function", lambda: fem.derived(lambda u: u.value, u.values)),
        (TypeError, "by name", lambda: fem.derived(lambda slope: slope, u.grad)),
        (fem.MeshError, "another mesh", lambda: fem.derived(lambda u, k: k, u, k=other)),
        (fem.MeshError, "outside", lambda: fem.derived(lambda u: u.value, u)(2.0)),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_constants_components_and_arrays():
    V = fem.FunctionSpace(fem.unit_square(1), shape=(2,))
    u = fem.Function(V, V.points)
    assert_allclose(
        np.asarray(2 - (u + np.array([1, 2]) - 0.5)), [1.5, 0.5] * np.ones((4, 1)) - V.points
    )
    across, up = u
    assert_allclose([across([0.2, 0.7]), up([0.2, 0.7]), u[::-1][-1]([0.2, 0.7])], [0.2, 0.7, 0.2])
    assert_allclose(jax.grad(lambda c: (jnp.float64(1) + u[0] + c).values.sum())(1.0), 4)
    for error, call in [
        (IndexError, lambda: u[2]),
        (TypeError, lambda: across[0]),
        (ValueError, lambda: across + np.ones(4)),
        (TypeError, lambda: fem.dx(lambda k: k[0, 0], k=[across, up])),
    ]:
        with pytest.raises(error):
            call()


def test_cell_size():
    assert_allclose(fem.cell_size(mixed()).values, 2**0.5 / 4)
    cube = fem.unit_cube(1, "hexahedron")
    size = lambda s: fem.cell_size(cube.with_points(s * cube.points)).values[0]
    assert_allclose(jax.jit(jax.value_and_grad(size))(2.0), [2 * 3**0.5, 3**0.5])
    with pytest.raises(TypeError, match="takes a Mesh"):
        fem.cell_size(fem.FunctionSpace(cube))


def test_components_constants_and_sizes_in_float32():
    with jax.enable_x64(False):
        mesh = fem.rectangle(1, 1, upper=(3e-3, 4e-3))
        V = fem.FunctionSpace(mesh, shape=(2,))

        def readings(k):
            u = k * fem.Function(V, V.points) + 1e-3
            stress = fem.derived(lambda u: 2e11 * u.grad, u)[1, 1] / 1e6
            size = fem.cell_size(mesh.with_points(k * mesh.points)).values[0]
            return jnp.stack([u[0]([1e-3, 2e-3]), stress([1e-3, 2e-3]), size])

        both = jax.vmap(lambda k: (readings(k), jax.jacrev(readings)(k)))
        values, slopes = jax.jit(both)(jnp.array([2.0]))
    assert values.dtype == slopes.dtype == np.float32
    assert_allclose([values[0], slopes[0]], [[3e-3, 4e5, 1e-2], [1e-3, 2e5, 5e-3]], rtol=1e-5)
