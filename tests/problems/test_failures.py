"""A failure is never lost, whatever the size of the problem and whatever is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, elastic

import jaxfem as fem
from jaxfem.core.arrays import largest, norm

LARGE = fem.FunctionSpace(fem.unit_square(72))  # XLA reduces 4,096 entries or more another way.
SOLVES = {
    "poisson": lambda f: fem.solve_poisson(LARGE, f=f, dirichlet=0.0, full_output=True),
    "nonlinear": lambda f: fem.solve_nonlinear(
        STIFFNESS + fem.dx(lambda u, v, f: (u.value**3 - f) * v.value, f=f),
        fem.interpolate(0.0, LARGE),
        dirichlet=0.0,
        full_output=True,
    ),
    "eigenpairs": lambda f: fem.eigenpairs(
        STIFFNESS + fem.dx(lambda u, v, f: f * u.value * v.value, f=f),
        *(MASS, LARGE, 1),
        full_output=True,
    ),
}


@pytest.mark.optimised
@pytest.mark.parametrize("size", [100, 4096, 100_000])
def test_no_measure_of_size_drops_a_nan(size):
    for place in 0, size // 2 + 1, size - 1:
        x = jnp.zeros(size).at[place].set(jnp.nan)
        assert not np.isfinite([jax.jit(largest)(x), jax.jit(norm)(x)]).any()


@pytest.mark.parametrize(
    "kind",
    [pytest.param("poisson", marks=pytest.mark.optimised), "nonlinear", "eigenpairs"],
)
def test_one_nan_among_many_cells(kind):
    def measure(f):
        result, info = SOLVES[kind](fem.per_cell(LARGE.mesh, f))
        return jax.tree.leaves(result)[0].sum(), info

    f = np.where(np.arange(LARGE.mesh.num_cells) == 5001, np.nan, 0)
    (value, info), gradient = jax.jit(jax.value_and_grad(measure, has_aux=True))(f)
    assert info.status == 2 and np.isnan(value) and np.isnan(gradient[5000])


@pytest.mark.optimised
def test_a_gradient_is_nan_after_a_nan_reading_or_a_failed_solve():
    def misfit(f, reading, alpha):
        u = fem.solve_poisson(LARGE, alpha, f, dirichlet=0.0, solver=fem.CG(maxiter=25))
        return (u.values[2000] - reading) ** 2

    slope, mesh = jax.jit(jax.grad(misfit)), LARGE.mesh
    even, rough = (
        fem.per_cell(mesh, spread ** np.random.default_rng(0).normal(size=mesh.num_cells))
        for spread in (1.0, 1e3)
    )
    assert np.isfinite(slope(1.0, 0.0, even))
    assert np.isnan([slope(1.0, np.nan, even), slope(1.0, 0.0, rough)]).all()


@pytest.mark.parametrize(
    ("solver", "x64"), [(fem.CG(), False), (fem.CG(), True), (None, False), (fem.Direct(), True)]
)
def test_a_pinned_body_can_turn_wherever_its_mesh_has_moved(solver, x64):
    mesh = fem.unit_square(16).with_groups(points={"pin": [0]})

    def squeeze(bend):
        moved = mesh.with_points(mesh.points + bend * mesh.points[:, ::-1] ** 2)
        V, pressure = fem.FunctionSpace(moved, shape=(2,)), fem.ds(lambda v, n: v.value @ n)
        return fem.solve(
            elastic(1.0), pressure, V, dirichlet={"pin": 0.0}, solver=solver, full_output=True
        )

    with jax.enable_x64(x64):
        u, info = jax.jit(jax.vmap(squeeze))(jnp.array([0.0, 0.25]))
    assert (np.asarray(info.status) == 3).all() and np.isnan(u.values).all()
