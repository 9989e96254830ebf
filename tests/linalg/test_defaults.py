"""Which solver is chosen, what `info` says of it, and the preconditioner for saddle points."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STIFFNESS, assert_allclose, elastic, stokes

import jaxfem as fem
from jaxfem.forms import bind_weak
from jaxfem.linalg import Traits
from jaxfem.systems import Constraints
from jaxfem.systems.problem import Problem

WIND = fem.dx(lambda u, v: u.grad[0] * v.value)
POISSON = Traits(elliptic=True, regular=True)


def chosen(a, spaces, traits=Traits(regular=True)):  # noqa: B008
    integrals = bind_weak(a, "a", spaces, "bilinear")
    problem = Problem.of(integrals, Constraints(spaces, None), None, traits)
    plan, _, fallback = problem.solver.choice
    return [own.method.name for own in (plan, fallback) if own]


def taylor_hood(mesh):
    return fem.FunctionSpace(mesh, 2, (mesh.dim,)), fem.FunctionSpace(mesh)


def test_the_choice_follows_size_kind_and_number_of_solves():
    square = lambda n, *more: fem.FunctionSpace(fem.unit_square(n), *more)
    cube = fem.FunctionSpace(fem.unit_cube(24))
    assert chosen(STIFFNESS, square(10)) == ["DENSE"]
    assert chosen(STIFFNESS, square(40), POISSON) == ["DIRECT"]
    assert chosen(STIFFNESS, square(150), POISSON) == ["CG"]
    assert chosen(STIFFNESS, square(150), POISSON._replace(solves=100)) == ["DIRECT"]
    assert chosen(elastic(1.0), square(100, 1, (2,))) == ["DIRECT"]
    assert chosen(STIFFNESS, cube) == ["CG"]
    assert chosen(STIFFNESS + WIND, cube) == ["BICGSTAB"]


def test_only_factors_as_small_as_a_strips_are_kept_in_reserve(float32):
    strip = fem.FunctionSpace(fem.rectangle(400, 2, upper=(500, 1)), 2, (2,))
    assert chosen(elastic(1.0), strip) == ["CG", "DIRECT"]


def test_plates_and_plane_flows_are_factorised():
    plate = fem.FunctionSpace(fem.box(30, 30, 1, upper=(1, 1, 0.01)), 2, (3,))
    assert chosen(elastic(1.0), plate) == ["DIRECT"]
    assert chosen(stokes(1.0), taylor_hood(fem.unit_square(60))) == ["DIRECT"]
    assert chosen(stokes(1.0), taylor_hood(fem.unit_cube(12))) == ["GMRES"]


def test_a_batch_of_loads_shares_one_factorisation():
    V = fem.FunctionSpace(fem.unit_square(100))
    solve = lambda f: fem.solve_poisson(V, f=f, dirichlet={"left": 0.0}, full_output=True)
    u, info = jax.vmap(solve)(jnp.arange(32.0))
    assert (info.method == "direct").all() and solve(1.0)[1].method == "cg"
    assert_allclose(u.values.max(1), np.arange(32) / 2, rtol=1e-4)


def test_info_tells_the_work_and_is_still_three_values():
    V = fem.FunctionSpace(fem.unit_square(12))
    solve = lambda n: fem.solve_poisson(
        V, f=1.0, dirichlet=0.0, solver=fem.CG(1e-6, n, None), full_output=True
    )[1]
    converged, residual, status = info = pickle.loads(pickle.dumps(solve(3)))
    assert (converged, status, info.method, info.iterations, info.steps) == (False, 1, "cg", 3, 0)
    assert info._replace(residual=2 * residual).iterations == 3
    assert 10 < solve(100).iterations < 60 and "iteration(s) of cg" in repr(solve(100))


def flow(n, dim, viscosity=1e-3, width=1e-3, pressure_first=False):
    """Poiseuille's, with a peak of one."""
    mesh = (fem.rectangle, fem.box)[dim - 2](*[n] * dim, upper=[width] * dim)
    profile = lambda x: 4 * x[1] / width * (1 - x[1] / width) * jnp.eye(dim)[0]
    walls = {
        lambda x, i=i, end=end: x[i] == end: profile
        for i in range(dim)
        for end in (0, width)
        if (i, end) != (0, width)
    }
    order = slice(None, None, -1 if pressure_first else 1)
    a, V = stokes(viscosity, order), taylor_hood(mesh)
    found, info = fem.solve(
        a, 0, V[order], dirichlet=(walls, None)[order], solver=fem.GMRES(), full_output=True
    )
    return found[order][0].values - jax.vmap(profile)(V[0].points), info


def test_stokes_flow_by_blocks():
    error, info = flow(12, 2, pressure_first=True)
    assert np.abs(error).max() < 1e-7 and info.iterations < 160


def test_stokes_flow_by_blocks_in_float32(float32):
    error, info = flow(12, 2, width=2.0**-10)
    assert info.converged and np.abs(error).max() < 5e-4


@pytest.mark.optimised
@pytest.mark.parametrize(("dim", "sizes"), [(2, (24, 96)), (3, (6, 14))])
def test_its_iterations_barely_grow(dim, sizes):
    coarse, fine = (flow(n, dim)[1] for n in sizes)
    assert fine.converged and fine.iterations < 1.4 * coarse.iterations


def test_its_adjoint_with_an_unsymmetric_matrix():
    spaces = taylor_hood(fem.unit_square(12))
    wind = fem.dx(lambda u, v: u[0].grad[:, 0] @ v[0].value)
    push, walls = fem.dx(lambda v, x: x[0] * v[0].value[1]), {"left": 0.0, "top": (None, 0.0)}

    def loss(k, solver):
        u, p = fem.solve(
            stokes(1.0) + k * wind, push, spaces, dirichlet=(walls, None), solver=solver
        )
        return jnp.sum(u.values**2) + jnp.sum(p.values)

    slopes = [jax.grad(loss)(5.0, solver) for solver in (fem.GMRES(), fem.Direct(host=True))]
    assert_allclose(*slopes, rtol=1e-6)


def test_newton_solves_its_early_steps_roughly():
    V = fem.FunctionSpace(fem.unit_square(40))
    F = fem.dx(lambda u, v: jnp.exp(u.value) * u.grad @ v.grad)
    ends = {"left": 0.0, "right": 2.0}
    run = lambda n: fem.solve_nonlinear(
        F,
        fem.interpolate(0.0, V),
        dirichlet=ends,
        maxiter=n,
        solver=fem.BiCGStab(),
        full_output=True,
    )
    (rough, quick), (exact, careful) = run(100), run(20)
    assert_allclose(rough.values, exact.values, atol=1e-8)
    assert quick.iterations < 0.7 * careful.iterations and quick.steps <= careful.steps + 1
