"""`cg`, `bicgstab` and `gmres` of `jax.scipy` as `solver=`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STIFFNESS, assert_allclose, elastic, stokes
from jax.scipy.sparse import linalg
from jax.scipy.sparse.linalg import bicgstab, cg, gmres

import jaxfem as fem

LOAD, ENDS = fem.dx(lambda v: v.value), {"left": 0.0, "right": 0.0}


@pytest.mark.parametrize("solver", [cg, gmres])
def test_a_steel_bar_in_float32_under_every_transformation(solver, float32):
    V = fem.FunctionSpace(fem.box(12, 4, 4, upper=(0.6, 0.1, 0.1), cell="hexahedron"), 1, (3,))
    pull = fem.ds(lambda v: 1e6 * v.value[0], on="right")

    def stretch(log):
        a = elastic(2e11 * jnp.exp(log), 0.0)
        return fem.solve(a, pull, V, dirichlet={"left": 0.0}, solver=solver)([0.6, 0, 0])[0]

    logs = jnp.log(jnp.array([1.0, 3.0]))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(stretch)))(logs)
    assert_allclose([values, -slopes], [[3e-6, 1e-6]] * 2, rtol=1e-3)


def test_an_unsymmetric_matrix_in_both_modes():
    V = fem.FunctionSpace(fem.unit_square(24))

    def middle(c, solver=bicgstab):
        a = STIFFNESS + c * fem.dx(lambda u, v: u.grad[0] * v.value)
        return fem.solve(a, LOAD, V, dirichlet=ENDS, solver=solver)([0.5, 0.5])

    exact = lambda c: (0.5 - 1 / (1 + jnp.exp(c / 2))) / c
    found = jax.jit(lambda c: [*jax.jvp(middle, (c,), (1.0,)), jax.grad(middle)(c)])(3.0)
    assert_allclose(found, [exact(3.0), *[jax.grad(exact)(3.0)] * 2], rtol=1e-2)
    assert_allclose(found[1], found[2], rtol=1e-7)


def test_gmres_is_preconditioned_by_blocks():
    mesh = fem.rectangle(12, 8, upper=(3e-3, 1e-3))
    V, Q = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)
    walls, push = {"top": 0.0, "bottom": 0.0}, fem.dx(lambda v: 8e3 * v[0].value[0])
    (u, _), info = fem.solve(
        stokes(1e-3), push, (V, Q), dirichlet=(walls, None), solver=gmres, full_output=True
    )
    y = V.points[:, 1] / 1e-3
    assert_allclose(u.values, np.outer(4 * y * (1 - y), [1, 0]), atol=1e-7)
    assert info.method == "gmres"


def test_options_come_in_a_partial_and_a_failure_is_seen():
    V = fem.FunctionSpace(fem.unit_square(24))
    solve = partial(fem.solve, STIFFNESS, LOAD, V, dirichlet=ENDS)
    assert_allclose(solve(solver=partial(cg, tol=1e-2))([0.5, 0.5]), 1 / 8, rtol=1e-6)
    with pytest.raises(fem.SolveError, match="did not converge"):
        solve(solver=partial(cg, tol=2.0))
    with pytest.raises(TypeError, match="takes tol, maxiter, but not M"):
        solve(solver=partial(cg, M=abs))


@pytest.mark.parametrize("x64", [True, False])
def test_jaxs_cg_is_the_default_unless_iterations_are_asked_for(x64, monkeypatch):
    """Two layers in series, in units whose squares float32 cannot hold."""
    calls = []
    monkeypatch.setattr("jaxfem.linalg.defaults._factorising_pays", lambda *_: False)
    monkeypatch.setattr(linalg, "cg", lambda *a, **k: calls.append(1) or cg(*a, **k))
    V = fem.FunctionSpace(fem.rectangle(46, 22))

    def solve(k, **options):
        alpha = fem.per_cell(V.mesh, 1e-25 * jnp.where(V.mesh.centroids[:, 0] < 0.5, 1, k))
        return fem.solve_poisson(V, alpha, dirichlet={"left": 0.0, "right": 1.0}, **options)

    with jax.enable_x64(x64):
        assert solve(3.0, full_output=True)[1].iterations > 5 and not calls
        k, middle = jnp.array([3.0, 1e-3]), lambda k: solve(k)([0.5, 0.5])
        found = jax.jit(jax.vmap(jax.value_and_grad(middle)))(k)
        assert_allclose(found, [k / (1 + k), (1 + k) ** -2], rtol=1e-6 if x64 else 1e-3)
    assert calls


def test_under_shard_map():
    V = fem.FunctionSpace(fem.interval(12))
    devices, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")

    def slopes(solver, **options):
        middle = lambda k: fem.solve(k[0] * STIFFNESS, LOAD, V, dirichlet=0.0, solver=solver)([0.5])
        sharded = jax.shard_map(
            lambda k: middle(k).reshape(1), mesh=devices, in_specs=split, out_specs=split, **options
        )
        return jax.jit(jax.grad(lambda k: sharded(k).sum()))(jnp.array([1.0, 2.0]))

    assert_allclose([slopes(cg), slopes(bicgstab, check_vma=False)], [[-1 / 8, -1 / 32]] * 2)
    with pytest.raises(TypeError, match="gmres fails the check of shard_map"):
        slopes(gmres)
