import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, check_derivatives

import jaxfem as fem

LINE = fem.FunctionSpace(fem.interval(6), 2)
ZERO = fem.Function(LINE, np.zeros(13))


def stress(gradient, lame=2.0):
    return gradient + gradient.T + lame * jnp.trace(gradient) * jnp.eye(len(gradient))


def elasticity(lame=2.0):
    return fem.dx(lambda u, v: jnp.sum(stress(u.grad, lame) * v.grad))


def divergence(field):
    return lambda x: jnp.trace(jax.jacfwd(field)(x), axis1=-2, axis2=-1)


def rate(error):
    return np.log2(np.divide(*jax.jit(lambda: (error(3), error(6)))()))


def test_elasticity_converges():
    exact = lambda x: jnp.array([jnp.sin(x[0] + 2 * x[1]), jnp.exp(x[0] * x[1])])
    L = fem.dx(lambda v, f: -f @ v.value, f=divergence(lambda x: stress(jax.jacfwd(exact)(x))))
    solve = lambda n: fem.solve(
        elasticity(), L, fem.FunctionSpace(fem.unit_square(n), 2, (2,)), dirichlet=exact
    )
    assert_allclose(rate(lambda n: fem.errornorm(solve(n), exact)), 3, atol=0.2)


def test_elasticity_on_rollers_with_multigrid_and_not_held():
    V, pull = fem.FunctionSpace(fem.unit_cube(6), 1, (3,)), fem.ds(lambda v: v.value[0], on="right")
    rollers = {"left": (0.0, None, None), "bottom": (None, 0.0, None), "front": (None, None, 0.0)}
    u = fem.solve(elasticity(), pull, V, dirichlet=rollers, solver=fem.CG(maxiter=18))
    assert_allclose(u.values, V.points * [3 / 8, -1 / 8, -1 / 8], atol=1e-9)
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(
            elasticity(), pull, V, dirichlet={"left": (0.0, None, None)}, solver=fem.CG(maxiter=18)
        )


def test_elasticity_derivatives():
    V, weight = fem.FunctionSpace(fem.unit_square(2), 1, (2,)), fem.dx(lambda v: v.value[1])
    tip = lambda p: (
        fem.solve(elasticity(p[0]), weight, V, dirichlet={"left": (p[1], 0)}).values[-1].prod()
    )
    check_derivatives(tip, [2.0, 0.1])


def stokes(n, viscosity=1.0, force=(0.0, 0.0), wall=0.0, **options):
    def a(state, test):
        (u, p), (v, q) = state, test
        return (
            viscosity * jnp.sum(u.grad * v.grad)
            - p.value * jnp.trace(v.grad)
            - q.value * jnp.trace(u.grad)
        )

    V, Q = fem.FunctionSpace(fem.unit_square(n), 2, (2,)), fem.FunctionSpace(fem.unit_square(n))
    options.setdefault("nullspace", [(None, fem.Function(Q, np.ones(Q.num_nodes)))])
    L = fem.dx(lambda test, f: f @ test[0].value, f=force)
    return fem.solve(fem.dx(a), L, (V, Q), dirichlet=(wall, None), **options)


def test_stokes_converges():
    velocity = lambda x: jnp.array([jnp.sin(x[0]) * jnp.cos(x[1]), -jnp.cos(x[0]) * jnp.sin(x[1])])
    pressure = lambda x: jnp.cos(jnp.pi * x[0])
    force = lambda x: 2 * velocity(x) + jax.grad(pressure)(x)
    errors = lambda n: jnp.array(
        [*map(fem.errornorm, stokes(n, 1.0, force, velocity), (velocity, pressure))]
    )
    assert (rate(errors) > [2.8, 1.8]).all()


def test_stokes_derivatives_through_direct_and_a_free_pressure():
    flow = lambda p, **options: stokes(
        2, p[0], lambda x: p[1] * x[::-1] ** 2, solver=fem.Direct(), **options
    )
    check_derivatives(lambda p: sum(jnp.sum(part.values**2) for part in flow(p)), [0.1, 2.0])
    with pytest.raises(fem.SolveError, match="nullspace"):
        flow([0.1, 2.0], nullspace=())


def diffusion(k, f=1.0):
    return fem.dx(lambda u, v, f: (1 + k * u.value**2) * u.grad @ v.grad - f * v.value, f=f)


def test_nonlinear_problem_converges():
    exact = lambda x: jnp.sin(2 * x[0])
    F = diffusion(1.0, divergence(lambda x: -(1 + exact(x) ** 2) * jax.grad(exact)(x)))
    solve = lambda n: fem.solve_nonlinear(
        F, fem.interpolate(0.0, fem.FunctionSpace(fem.interval(n), 2)), dirichlet=exact
    )
    assert_allclose(rate(lambda n: fem.errornorm(solve(n), exact)), 3, atol=0.2)


def test_newton_converges_quadratically_or_says_why_not():
    bratu = lambda k: fem.dx(lambda u, v: u.grad @ v.grad - k * jnp.exp(u.value) * v.value)
    solve = lambda k, **options: fem.solve_nonlinear(bratu(k), ZERO, dirichlet=0.0, **options)
    r = np.log([solve(3.0, maxiter=n, full_output=True)[1].residual for n in (2, 3, 4)])
    assert_allclose((r[2] - r[1]) / (r[1] - r[0]), 2, atol=0.1)
    assert_allclose(solve(1.0)(0.5), 0.14053921, rtol=1e-5)
    with pytest.raises(fem.SolveError, match="Newton"):
        solve(4.0)


@pytest.mark.parametrize("cells", [210], ids=["iterative"])
def test_nonlinear_derivatives_inside_scan(cells):
    guess = fem.interpolate(0.0, fem.FunctionSpace(fem.interval(cells), 2))

    def twice(p):
        solve = lambda g: fem.solve_nonlinear(diffusion(p[0]), guess, dirichlet={"left": g})
        return jax.lax.scan(lambda g, _: (solve(g).values[cells], None), p[1], length=2)[0]

    check_derivatives(twice, [2.0, 0.3])


def test_minimize_leaves_a_saddle_and_has_derivatives():
    def well(depth):
        energy = fem.dx(lambda u: u.grad @ u.grad + (u.value**2 - depth) ** 2)
        return fem.minimize(energy, ZERO).values[3] ** 4

    value, slope = check_derivatives(well, 2.0)
    assert_allclose([value, slope], [4, 4])


def heat(k, times, scheme="bdf2", F=None, V=LINE, **options):
    """u = cos(kt) (1 + x²), which the space holds exactly."""
    exact = lambda x, t: jnp.cos(k * t) * (1 + x[0] ** 2)
    f = lambda x, t: -k * jnp.sin(k * t) * (1 + x[0] ** 2) - 2 * jnp.cos(k * t)
    F = (STIFFNESS if F is None else F(exact)) - fem.dx(lambda v, f: f * v.value, f=f)
    u0 = fem.Function(V, 1 + V.points[:, 0] ** 2)
    return fem.solve_transient(
        MASS, F, u0, times, dirichlet=exact, scheme=scheme, observe=lambda u: u(0.5), **options
    )


def cubic(exact):
    return STIFFNESS + fem.dx(lambda u, v, w: (u.value**3 - w**3) * v.value, w=exact)


def growing(exact):
    return STIFFNESS + fem.dx(lambda u, v, w, t: 9 * t * (u.value - w) * v.value, w=exact)


@pytest.mark.parametrize(
    ("scheme", "F", "order"),
    [
        ("backward_euler", None, 1),
        ("crank_nicolson", None, 2),
        ("crank_nicolson", cubic, 2),
        ("bdf2", growing, 2),
    ],
)
def test_rates_in_time_on_uneven_steps(scheme, F, order):
    def error(end):
        times = end * np.linspace(0, 1, 161) ** 1.3
        return heat(3.0, times, scheme, F) - 1.25 * np.cos(3 * times)

    # The second run splits each of the first run's first 80 steps in two.
    coarse, fine = error(2.0), error(2.0 * 0.5**1.3)
    assert_allclose(np.log2(np.abs(coarse[:81]).max() / np.abs(fine).max()), order, atol=0.15)


@pytest.mark.parametrize("F", [None, cubic], ids=["linear", "nonlinear"])
def test_transient_derivatives(F):
    check_derivatives(lambda p: heat(p[0], jnp.linspace(0, p[1], 5), F=F)[-1], [3.0, 0.4])


def test_checkpointed_gradient_with_multigrid():
    V = fem.FunctionSpace(fem.interval(450))
    u0, times = fem.Function(V, np.sin(np.pi * V.points[:, 0])), np.linspace(0, 0.1, 48)
    last = lambda k: fem.solve_transient(
        MASS, k * STIFFNESS, u0, times, dirichlet=0.0, solver=fem.CG()
    )[-1, 225]
    decay = np.exp(-(np.pi**2) / 10)
    assert_allclose(
        jax.jit(jax.value_and_grad(last))(1.0), [decay, -(np.pi**2) / 10 * decay], rtol=1e-3
    )


def test_transient_failures():
    with pytest.raises(ValueError, match="increasing"):
        heat(1.0, [0, 0.2, 0.1])
    with pytest.raises(ValueError, match="scheme"):
        heat(1.0, [0, 1], "rk4")
    with pytest.raises(fem.SolveError, match=r"t = 2.*not finite"):
        fem.solve_transient(
            MASS, STIFFNESS, ZERO, [0, 1, 2, 3], dirichlet=lambda x, t: jnp.sqrt(1.5 - t)
        )


@pytest.mark.parametrize(("n", "shift", "dirichlet"), [(3, 0, 0.0), (6, 0, None), (6, -200, 0.0)])
def test_eigenvalues_of_a_square(n, shift, dirichlet):
    V = fem.FunctionSpace(fem.unit_square(n, "quad"), 5)
    values, modes = fem.eigenpairs(STIFFNESS + shift * MASS, MASS, V, 4, dirichlet=dirichlet)
    expected = [0, 1, 1, 2] if dirichlet is None else [2, 5, 5, 8]
    assert_allclose(values, np.pi**2 * np.array(expected) + shift, atol=1e-4)
    X = np.stack([u.values for u in modes], axis=1)
    assert_allclose(X.T @ (fem.assemble(MASS, V, V) @ X), np.eye(4), atol=1e-9)


@pytest.mark.parametrize("solver", [None, fem.CG()], ids=["dense", "iterative"])
def test_eigenpair_derivatives_beside_a_repeated_eigenvalue(solver):
    mesh = fem.unit_square(4, "quad")

    def outputs(p):
        V = fem.FunctionSpace(mesh.with_points(mesh.points * p[:2][None]), 2)
        a = fem.dx(lambda u, v, x: (1 + (p[2] - 1) * x[0]) * u.grad @ v.grad)
        values, modes = fem.eigenpairs(a, MASS, V, 3, dirichlet=0.0, solver=solver)
        return values.sum() + 100 * modes[0].values[6]

    check_derivatives(outputs, [1.0, 1.0, 1.0])


def test_eigenpairs_with_fixed_components_and_bad_input():
    V = fem.FunctionSpace(fem.interval(4), 4, (2,))
    values, _ = fem.eigenpairs(STIFFNESS, MASS, V, 3, dirichlet={"left": 0.0, "right": (0.0, None)})
    assert_allclose(values, np.pi**2 * np.array([1 / 4, 1, 9 / 4]), rtol=1e-5)
    with pytest.raises(fem.SolveError, match="symmetric"):
        fem.eigenpairs(STIFFNESS + fem.dx(lambda u, v: u.grad[0] * v.value), MASS, LINE, 1)
    with pytest.raises(ValueError, match="only 13"):
        fem.eigenpairs(STIFFNESS, MASS, LINE, 14)


def test_rates_in_space_of_a_transient_and_an_eigenvalue():
    def errors(n):
        V = fem.FunctionSpace(fem.interval(2 * n))
        wave, times = lambda x: jnp.sin(jnp.pi * x[0]), np.linspace(0, 0.1, 201)
        end = fem.solve_transient(MASS, STIFFNESS, fem.interpolate(wave, V), times, dirichlet=0.0)
        lowest = fem.eigenpairs(STIFFNESS, MASS, V, 1, dirichlet=0.0)[0][0]
        return jnp.array([end[-1, n] - np.exp(-0.1 * np.pi**2), lowest - np.pi**2])

    assert_allclose(rate(errors), 2, atol=0.05)


def test_elasticity_and_stokes_in_float32(float32):
    V, shear = fem.FunctionSpace(fem.unit_square(2), 1, (2,)), lambda x: jnp.array([x[1], 0.0])
    none = fem.dx(lambda v: 0 * v.value[0])

    def centre(k):
        moved = fem.solve(elasticity(), none, V, dirichlet=lambda x: k * shear(x))
        flow, pressure = stokes(2, force=(k, 0.0), wall=shear)
        return jnp.array([moved([0.5, 0.5])[0], flow([0.5, 0.5])[0], pressure([0.75, 0.5])])

    values, slopes = jax.jit(lambda k: jax.jvp(centre, (k,), (1.0,)))(2.0)
    assert values.dtype == np.float32
    assert_allclose([values, slopes], [[1, 0.5, 0.5], [0.5, 0, 0.25]], atol=1e-4)


def test_every_kind_in_float32(float32):
    zero = fem.Function(LINE, np.zeros(13))
    kinds = {
        "nonlinear": lambda k: fem.solve_nonlinear(k * diffusion(1e-6), zero, dirichlet=k)(0.5),
        "minimize": lambda k: fem.minimize(
            fem.dx(lambda u: u.grad @ u.grad / 2 - u.value), zero, dirichlet=k
        )(0.5),
        "transient": lambda k: fem.solve_transient(
            MASS, diffusion(0.0), zero, [0, 1e3, 2e3], dirichlet=k
        )[-1, 3],
        "eigen": lambda k: fem.eigenpairs(STIFFNESS + (k + 1 / 8) * MASS, MASS, LINE, 1)[0][0],
    }
    for name, solve in kinds.items():
        value, slope = jax.jit(jax.value_and_grad(solve))(2.0)
        assert value.dtype == np.float32
        assert_allclose([value, slope], [2 + 1 / 8, 1], rtol=1e-3, err_msg=name)
