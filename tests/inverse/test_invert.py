import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, check_derivatives
from scipy import linalg, optimize

import jaxfem as fem
from jaxfem.inverse.parameters import Parameters
from jaxfem.inverse.readings import Model

T = np.linspace(0.1, 2, 10)


def invert(*args, noise=1.0, **options):
    return fem.invert(*args, noise=noise, progress=False, **options)


class Rod:
    """A field on 101 nodes and two offsets, read linearly, with the dense prior written out."""

    def __init__(self, readings):
        random, h, decay = np.random.default_rng(0), 0.01, 0.4 / np.sqrt(12)
        self.V = fem.FunctionSpace(fem.interval(100))
        self.field = fem.GaussianField(self.V, std=2.0, length=0.4, mean=1.0)
        ends, beside = np.r_[0.5, np.ones(99), 0.5], np.eye(101, k=1) + np.eye(101, k=-1)
        M = h / 6 * (4 * np.diag(ends) + beside)
        A = M + decay**2 / h * (2 * np.diag(ends) - beside) + 0.5 * decay * np.diag(ends < 1)
        loads = (0.35 * h * np.diag(ends) + 0.65 * M) * np.sqrt(16 * decay / (h * ends))[None]
        self.whiten = np.pad(np.linalg.solve(loads, A), ((0, 0), (0, 2)))
        x = random.uniform(size=(readings, 1))
        blur = np.exp(-(((x - self.V.points.T) / 0.05) ** 2)) / 9
        self.G, self.noise = (
            np.c_[blur, x, 1e-6 * np.cos(30 * x)],
            random.uniform(0.05, 0.1, readings),
        )
        self.readings = self.G @ np.r_[3 * np.sin(9 * self.V.points[:, 0]), 1, 2e6]
        self.start = {"field": self.field.mean, "offsets": (0.0, 1e6)}
        self.prior = {"field": self.field, "offsets": None}
        self.stacked = np.r_[self.G / self.noise[:, None], self.whiten] * self.units
        self.target = np.r_[self.readings / self.noise, self.whiten.sum(1)]

    units = np.r_[np.ones(102), 1e6][None]

    def flat(self, params):
        return jnp.concatenate([params["field"].values, jnp.stack(params["offsets"])])

    def predict(self, params):
        return self.G @ self.flat(params)

    def invert(self, **options):
        given = self.predict, self.readings, self.start
        result = invert(*given, noise=self.noise, prior=self.prior, **options)
        assert result.converged
        return result, self.flat(result.params) / self.units[0]


@pytest.mark.parametrize("readings", [12, 90], ids=["whole Jacobian", "products"])
def test_a_linear_problem_with_a_field_and_scalars(readings):
    rod = Rod(readings)
    exact, squares, *_ = np.linalg.lstsq(rod.stacked, rod.target)
    result, found = rod.invert()
    assert len(result.losses) <= 4
    assert_allclose(found, exact, atol=1e-3)
    assert_allclose(result.losses[-1], squares[0] / 2, rtol=1e-7)


@pytest.mark.parametrize("readings", [12, 90])
def test_bounds_on_a_field(readings):
    rod = Rod(readings)
    box = np.r_[np.full(101, -1.0), -np.inf, -np.inf], np.r_[np.full(101, 2.0), 0.5, np.inf]
    exact = optimize.lsq_linear(rod.stacked, rod.target, box, method="bvls", tol=1e-14)
    bounds = {"field": -1.0, "offsets": None}, {"field": 2.0, "offsets": (0.5, None)}
    result, found = rod.invert(bounds=bounds)
    assert len(result.losses) <= 7 and ((box[0] <= found) & (found <= box[1])).all()
    assert_allclose(result.losses[-1], exact.cost, rtol=1e-6)
    assert_allclose(found, exact.x, atol=2e-3)


@pytest.mark.parametrize(("readings", "rank"), [(12, None), (90, 40), (120, None)])
def test_the_posterior_with_a_field_and_scalars(readings, rank):
    rod = Rod(readings)
    covariance = np.linalg.inv(rod.stacked.T @ rod.stacked)
    std = np.sqrt(np.diag(covariance))
    found = fem.laplace_posterior(
        rod.predict, rod.start, noise=rod.noise, prior=rod.prior, rank=rank
    )
    assert_allclose(rod.flat(found.std) / rod.units[0], std, rtol=1e-6)
    draws = jax.vmap(rod.flat)(found.sample(jax.random.key(0), 10_000)) / rod.units
    assert_allclose(np.cov((draws / std[None]).T), covariance / np.outer(std, std), atol=0.06)


def test_intervals_cover_the_truth_as_often_as_they_say():
    V, noise, count = fem.FunctionSpace(fem.interval(30)), 2e-3, 400
    prior = fem.GaussianField(V, std=1.0, length=0.3)
    x, sensors = V.points.T, np.linspace(0.1, 0.6, 6)[:, None]
    green = np.minimum(x, sensors) * (1 - np.maximum(x, sensors)) / 30  # Of −u″ = f.
    predict = lambda f: green @ f.values
    truths = prior.sample(jax.random.key(0), count)
    readings = jax.vmap(predict)(truths) + noise * np.random.default_rng(0).normal(size=(count, 6))
    # The best fit is linear in the readings, so the fits of six of them give all the others.
    fits = [
        invert(predict, y, prior.mean, noise=noise, prior=prior).params.values for y in readings[:6]
    ]
    errors = readings @ np.linalg.solve(readings[:6], np.stack(fits)) - truths.values
    std = fem.laplace_posterior(predict, prior.mean, noise=noise, prior=prior).std.values
    assert std.min() < 0.4
    assert_allclose(np.mean(np.abs(errors) < 1.96 * std[None]), 0.95, atol=0.015)


def test_posterior_derivatives_in_the_prior():
    V = fem.FunctionSpace(fem.interval(4))

    def spread(p):
        prior = fem.GaussianField(V, std=p[0], length=p[1])
        predict = lambda both: jnp.exp(p[2] * both[0].values[:3]) + both[1] * np.arange(3)
        found = fem.laplace_posterior(predict, (prior.mean, 1.0), noise=0.3, prior=(prior, None))
        field, scalar = found.std
        return field.values.sum() + scalar

    check_derivatives(spread, [1.2, 0.8, 0.9])


def flow(n):
    V = fem.FunctionSpace(fem.unit_square(n), 2)
    sensors = np.random.default_rng(0).uniform([0.1, 0.1], [0.9, 0.5], (50, 2))

    def predict(m):
        alpha = fem.derived(lambda m: jnp.exp(m.value), m)
        return fem.solve_poisson(V, alpha, dirichlet={"top": 1.0, "bottom": 0.0})(sensors)

    theta = [[1.25, 0.75], [0.75, 1.25]]
    W = fem.FunctionSpace(V.mesh)
    return predict, fem.GaussianField(W, std=1.2616, length=1.2649, anisotropy=theta)


def test_e1_takes_as_few_steps_on_every_mesh():
    (predict, prior), random, steps = flow(32), np.random.default_rng(1), []
    clean = predict(prior.transform(random.normal(size=33**2)))
    readings = clean + (noise := 0.01 * clean.max()) * random.normal(size=50)
    for predict, prior in map(flow, (8, 32)):
        result = invert(predict, readings, prior.mean, noise=noise, prior=prior)
        steps.append(len(result.losses) - 1)
        loss = lambda m, f=predict, p=prior: (
            jnp.sum(((f(m) - readings) / noise) ** 2) / 2 + p.penalty(m)
        )
        assert result.converged
        assert_allclose(loss(result.params), result.losses[-1])
    further = fem.fit(loss, result.params, steps=10, progress=False)
    assert further.losses[-1] > result.losses[-1] - 1e-4
    assert max(steps) <= 12 and np.ptp(steps) <= 3


def test_a_product_sets_no_solver_up():
    from jaxfem.inverse.parameters import Parameters
    from jaxfem.inverse.readings import Model

    V = fem.FunctionSpace(fem.interval(8))
    model = Model(lambda a: fem.solve_poisson(V, a, 1.0, dirichlet=0.0).values, Parameters(1.0))
    linearise = jax.jit(lambda x: jax.linearize(model, x)[1])
    product = jax.make_jaxpr(lambda J, v: jax.linear_transpose(J, v)(J(v)))
    x = jnp.ones(1)
    assert "= lu " in str(linearise.trace(x).jaxpr)
    assert "= lu " not in str(product(linearise.eval_shape(x), x))


@pytest.mark.parametrize("x64", [True, False])
def test_scalars_in_si_units_with_uneven_noise_and_missing_readings(x64):
    model = lambda E, rate, xp=jnp: 1e6 / E * xp.exp(-rate * 1e3 * xp.linspace(0.1, 2, 10))
    readings = model(7e10, 2e-3, np) * (1 + 0.02 * np.sin(9 * np.arange(10)))
    readings[3] = np.nan
    noise, kept = 0.02 * readings, np.arange(10) != 3
    misfit = lambda p: ((model(1e10 * p[0], 1e-3 * p[1], np) - readings) / noise)[kept]
    exact = optimize.least_squares(misfit, [7, 2], xtol=1e-14, ftol=1e-14)
    predict, start = lambda p: model(**p), {"E": 2e11, "rate": 0.0}
    with jax.enable_x64(x64):
        result = invert(predict, readings, start, noise=noise)
        noise[3] = np.inf
        std = fem.laplace_posterior(predict, result.params, noise=noise, prior=None).std
    assert result.converged and result.params["E"].dtype == (np.float64 if x64 else np.float32)
    assert_allclose(list(result.params.values()), exact.x * [1e10, 1e-3], rtol=1e-5)
    expected = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac))) * [1e10, 1e-3]
    assert_allclose(list(std.values()), expected, rtol=1e-3)


def test_a_field_in_float32(float32):
    rod = Rod(12)
    assert_allclose(rod.invert()[1], np.linalg.lstsq(rod.stacked, rod.target)[0], atol=2e-3)
    std = fem.laplace_posterior(rod.predict, rod.start, noise=rod.noise, prior=rod.prior).std
    exact = np.sqrt(np.diag(np.linalg.inv(rod.stacked.T @ rod.stacked)))
    assert_allclose(rod.flat(std) / rod.units[0], exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("residual", "start", "upper", "loss"),
    [
        (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], None, 0),
        (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], [0.5, None], 0.125),
        (
            lambda x: [jnp.exp(k * x).sum() - 2 - 2 * k for k in range(1, 11)],
            [0.3, 0.4],
            None,
            62.181,
        ),
        (lambda x: [x[0] * x[1] - 5, x[0] * x[1] - 7], [1.0, 2.0], None, 1),
    ],
    ids=["Rosenbrock", "bounded", "Jennrich and Sampson", "only a product is seen"],
)
def test_hard_least_squares(residual, start, upper, loss):
    predict, start = lambda x: jnp.stack(residual(x)), np.array(start)
    result = invert(predict, 0 * predict(start), start, bounds=(None, upper))
    assert result.converged and len(result.losses) < 15 and (np.diff(result.losses) < 0).all()
    assert_allclose(result.losses[-1], loss, rtol=1e-5, atol=1e-20)
    assert upper is None or result.params[0] == 0.5


def test_many_parameters_with_no_prior():
    G = linalg.toeplitz(0.5 ** np.arange(100))
    result = invert(lambda x: G @ x, G @ np.sin(np.arange(100)), np.zeros(100))
    assert result.converged
    assert_allclose(result.params, np.sin(np.arange(100)), atol=1e-10)


def test_one_mode_of_differentiation_is_enough():
    @jax.custom_vjp
    def reverse_only(x):
        return x**2

    reverse_only.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    forward_only = lambda x: jax.lax.while_loop(lambda c: c[0], lambda c: (False, x**2), (True, x))[
        1
    ]
    for predict in reverse_only, forward_only:
        assert_allclose(invert(predict, np.full(70, 4.0), np.ones(70)).params, 2)


def test_a_failed_solve_only_shortens_the_step():
    V = fem.FunctionSpace(fem.interval(4))
    predict = lambda a: fem.solve_poisson(V, a, 1.0, dirichlet=0.0)(0.5)
    result = invert(predict, 12.5, 1.0)
    assert result.converged
    assert_allclose(result.params, 0.01)
    with pytest.raises(fem.SolveError, match="alpha must be positive"):
        invert(predict, 12.5, -1.0)


@pytest.mark.parametrize(
    "predict",
    [lambda x: jnp.where(x < 2, x, jnp.nan), lambda x: 2 * jax.lax.stop_gradient(x) - x],
    ids=["a wall of failures", "a wrong gradient"],
)
def test_a_stall_is_not_called_convergence(predict):
    assert not invert(predict, 3.0, 1.0).converged


@pytest.mark.parametrize(
    "predict",
    [lambda x: x**2 * T, lambda x: jnp.round(x * T).astype(int), lambda x: T],
    ids=["a maximum", "integers", "a constant"],
)
def test_a_zero_jacobian_is_not_called_convergence(predict):
    with pytest.warns(UserWarning, match="respond to no parameter") as caught:
        assert not invert(predict, 2 * T, 0.0).converged
    assert caught[0].filename == __file__


def test_a_zero_gradient_at_the_minimum_is():
    assert invert(lambda x: x**2 * T, 0 * T, 0.0).converged
    assert invert(lambda x: x * np.ones(2), [1.0, 3.0], 2.0).converged


@pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])
def test_both_parts_of_a_complex_prediction_count(single, request):
    if single:
        request.getfixturevalue("float32")
    wave, noise = np.exp(2j * T), 0.1 * (1 + T)
    readings = np.ma.array(3 * wave + 1j, mask=np.arange(10) == 2)
    readings[5] = complex(1, np.nan)
    weights = np.where(np.isin(np.arange(10), [2, 5]), 0, noise**-2)
    precision = weights.sum() + 4
    best = (3 * weights.sum() + weights @ wave.imag + 4 * 2.5) / precision

    predict = lambda a: {"wave": a * wave, "guess": a}
    found = invert(
        predict, {"wave": readings, "guess": 2.5}, 1.0, noise={"wave": noise, "guess": 0.5}
    )
    assert found.converged
    assert_allclose(found.params, best, rtol=1e-6)

    def std(scale):
        sigma = {"wave": scale * np.where(weights, noise, np.inf), "guess": scale * 0.5}
        return fem.laplace_posterior(predict, found.params, noise=sigma, prior=None).std

    assert_allclose(jax.jit(jax.vmap(std))(jnp.arange(1.0, 3)) * precision**0.5, [1, 2], rtol=1e-6)


def heating(solver):
    """Temperatures that are linear in two sources."""
    V, places = fem.FunctionSpace(fem.unit_square(24)), np.c_[T / 2.1, np.sin(T)]
    source = lambda p: lambda x: p[0] + p[1] * x[0] ** 2
    return lambda p: fem.solve_poisson(V, f=source(p), dirichlet=0.0, solver=solver)(places)


@pytest.mark.parametrize("rtol", [None, 1e-10])
def test_only_derivatives_are_rough_and_only_with_no_rtol_given(rtol):
    p, exact = jnp.array([1.0, 2.0]), heating(fem.Direct(host=True))
    model = Model(heating(fem.CG(rtol)), Parameters(p), rtol=1e-4)
    value, change = (np.abs(y / exact(p) - 1).max() for y in jax.jvp(model, (p,), (p,)))
    assert value < 1e-9
    assert change < 1e-9 if rtol else 1e-8 < change < 1e-3


def test_rough_products_give_the_exact_answer():
    truth = jnp.array([1.0, 2.0])
    result = invert(heating(fem.CG()), heating(fem.Direct(host=True))(truth), -truth, noise=1e-9)
    assert result.converged
    assert_allclose(result.params, truth, rtol=1e-9)


def test_the_callback_sees_each_step_and_nothing_compiles_after_the_first(compilations):
    seen = []
    note = lambda step, p, loss: seen.append((step, loss, len(compilations))) or step == 3
    result = invert(lambda rate: jnp.exp(-rate * T), np.exp(-5 * T), 0.0, callback=note)
    assert seen == [(k, result.losses[k], seen[0][2]) for k in (1, 2, 3)] and not result.converged


def test_bad_input():
    V = fem.FunctionSpace(fem.interval(100))
    prior, line = fem.GaussianField(V, std=2.0, length=0.4), lambda p: p * T
    other = fem.interpolate(0.0, fem.FunctionSpace(fem.interval(4)))
    posterior = lambda f, p, **options: fem.laplace_posterior(f, p, noise=1.0, **options)
    for call, error, message in [
        (lambda: invert(line, T[:, None], 1.0), ValueError, r"shape \(10, 1\)"),
        (lambda: invert(lambda p: {"a": p}, {"b": 1.0}, 1.0), ValueError, "shaped like what"),
        (lambda: invert(line, 1j * T, 1.0), TypeError, "of real predictions must be real"),
        (lambda: invert(line, T, np.array(1j)), TypeError, "parameters must be real"),
        (lambda: invert(line, np.nan * T, 1.0), ValueError, "every reading is missing"),
        (lambda: invert(line, np.inf * T, 1.0), ValueError, "infinite"),
        (lambda: invert(line, T, 1.0, noise=T - 0.1), ValueError, "is 0.0 for reading 0"),
        (lambda: invert(line, T, 1.0, noise=T[:3]), ValueError, "like the readings"),
        (lambda: invert(line, T, 1.0, prior=3.0), TypeError, "GaussianField or None"),
        (lambda: invert(line, T, (other, 1.0), prior=prior), TypeError, "must be a Function"),
        (lambda: invert(line, T, (other, 1.0), prior=(prior,)), ValueError, "shaped like the"),
        (lambda: invert(line, T, other, prior=prior), ValueError, "one space"),
        (lambda: invert(lambda p: jnp.sqrt(p) * T, T, 0.0), fem.SolveError, "gradient"),
        (lambda: jax.jit(lambda y: invert(line, y, 1.0))(T), TypeError, "outside jit"),
        (lambda: prior.penalty(other), ValueError, "one space"),
        (lambda: prior.transform(np.ones(5)), ValueError, "shape of mean.values"),
        (lambda: posterior(line, 1.0), TypeError, "exactly one"),
        (
            lambda: posterior(lambda p: p.sum() * T, np.ones(2), prior=None),
            fem.SolveError,
            "determine",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
