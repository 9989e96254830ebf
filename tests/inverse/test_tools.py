import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, check_derivatives, mixed, shared

import jaxfem as fem


def test_regularisers_on_slopes_and_jumps():
    mesh = mixed()
    V = fem.FunctionSpace(mesh)
    slope, step = (
        fem.Function(V, 3 * V.points[:, 0]),
        fem.per_cell(mesh, 2.0 * (mesh.centroids[:, 0] > 0.5)),
    )
    assert_allclose(fem.tikhonov(slope), 9)
    assert_allclose([fem.total_variation(m, smoothing=0) for m in (slope, step)], [3, 2])
    assert_allclose(fem.total_variation(1e-9 * step), 2e-9, rtol=2e-3)
    line = fem.interval(10)
    assert_allclose(fem.tikhonov(fem.per_cell(line, 3 * line.centroids[:, 0])), 9 * 0.9)
    for constant in 0 * step, fem.Function(V, np.ones(V.num_nodes)):
        assert_allclose(jax.grad(fem.total_variation)(constant).values, 0, atol=1e-9)


def test_regulariser_derivatives():
    mesh = fem.unit_square(2)
    both = lambda m: fem.tikhonov(m) + fem.total_variation(m)
    check_derivatives(lambda values: both(fem.per_cell(mesh, values)), np.sin(np.arange(8)))


def test_taylor_test():
    right = lambda x: jnp.sum(jnp.exp(x))
    wrong = lambda x: 1.1 * right(x) - 0.1 * jax.lax.stop_gradient(right(x))
    x = np.linspace(-1, 1, 500)
    assert_allclose([fem.taylor_test(f, x) for f in (right, wrong, jnp.sum)], [2, 1, 2], atol=0.05)


@pytest.mark.parametrize(("n", "m", "rank"), [(5, 30, None), (30, 5, None), (40, 40, 4)])
def test_posterior_of_a_linear_problem_is_exact(n, m, rank):
    random = np.random.default_rng(0)
    G = random.normal(size=(m, rank or n)) @ random.normal(size=(rank or n, n))
    noise, precision = random.uniform(1, 2, m), random.uniform(1, 2, n)
    covariance = np.linalg.inv(G.T / noise**2 @ G + np.diag(precision))
    for prior in precision, np.diag(precision):
        posterior = fem.laplace_posterior(
            lambda x: G @ x, np.ones(n), noise=noise, prior_precision=prior, rank=rank
        )
        assert_allclose(posterior.std, np.sqrt(np.diag(covariance)), rtol=1e-9)
    samples = posterior.sample(jax.random.key(0), 100_000)
    assert_allclose(np.cov(samples.T), covariance, atol=0.02 * covariance.max())
    assert_allclose(samples.mean(0), 1, atol=0.02)


@pytest.mark.parametrize(("n", "m", "rank"), [(6, 3, None), (3, 6, None), (30, 30, 3)])
def test_posterior_derivatives_where_readings_are_equally_good(n, m, rank):
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.normal(size=(size, 3)))[0] for size in (m, n))
    G, change = 2 * U @ V.T, U @ random.normal(size=(3, n))

    def spread(t):
        predict = lambda x: (G + t * change) @ x
        found = fem.laplace_posterior(predict, np.ones(n), noise=1, prior_precision=1, rank=rank)
        return found.std[0] + (0 if rank else found.sample(jax.random.key(0), 1).sum())

    check_derivatives(spread, 0.0, h=1e-5)


def test_posterior_and_regularisers_in_float32(float32):
    mesh = fem.interval(2)

    def three(k):
        m = fem.interpolate(lambda x: k * x[0], fem.FunctionSpace(mesh))
        found = fem.laplace_posterior(lambda x: k * x[:1], np.ones(2), noise=1, prior_precision=5)
        return jnp.array([found.std[0], fem.tikhonov(m), fem.total_variation(m, 1e-6)])

    values, slopes = jax.jit(lambda k: (three(k), jax.jacrev(three)(k)))(2.0)
    assert values.dtype == np.float32
    assert_allclose([values, slopes], [[1 / 3, 4, 2], [-2 / 27, 4, 1]], rtol=1e-5)


def test_posterior_of_a_large_field():
    m = fem.per_cell(fem.interval(100_000), np.zeros(100_000))
    posterior = fem.laplace_posterior(
        lambda m: m.values[:50] * (np.arange(50) < 3), m, noise=0.5, prior_precision=1.0, rank=5
    )
    assert_allclose(posterior.std.values[:5], [5**-0.5] * 3 + [1, 1])
    with pytest.raises(ValueError, match="noise"):
        fem.laplace_posterior(lambda x: x, 1.0, noise=0.0, prior_precision=1.0)


def test_b8_published_forward_cases():
    cases = json.loads(shared("aristoff_bangerth/benchmark.json").read_text())["cases"]
    mesh = fem.unit_square(32, "quad")
    column, row = np.floor(8 * mesh.centroids).astype(int).T
    sensors, V = (np.indices((13, 13)).reshape(2, -1).T + 1) / 14, fem.FunctionSpace(mesh)
    assert len(cases) == 10
    for case in cases:
        alpha = fem.per_cell(mesh, np.array(case["theta"])[column + 8 * row])
        z = fem.solve_poisson(V, alpha, 10.0, dirichlet=0.0)(sensors)
        assert_allclose(z, case["z"], atol=1e-9 * max(case["z"]))


def test_a_taylor_test_that_measures_nothing_says_so():
    with pytest.warns(UserWarning, match="inconclusive"):
        assert np.isnan(fem.taylor_test(lambda x: 1e14 + jax.lax.stop_gradient(x) ** 3, 2.0))
