"""A fit that says it has converged has, and an error bar is as small as it should be."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_allclose

import jaxfem as fem

WELLS = lambda p: (p[0] - 1) ** 2 + (p[1] ** 2 - 4) ** 2


@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": (0.0, 9.0)}, {"bounds": (-9.0, 9.0), "constraints": lambda p: p[0] - 5}],
    ids=["free", "bounded", "constrained"],
)
def test_a_fit_leaves_a_saddle(options):
    result = fem.fit(WELLS, jnp.array([3.0, 0.0]), progress=False, **options)
    assert result.converged
    assert_allclose(abs(result.params), [1, 2], rtol=2e-3)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_it_does_so_among_many_stiffer_parameters(start):
    loss = lambda p: (p[0] ** 2 - 1) ** 2 + jnp.logspace(0, 3, 200) @ p[1:] ** 2
    result = fem.fit(loss, jnp.full(201, start).at[0].set(0), steps=2000, progress=False)
    assert_allclose(abs(result.params[0]), 1, rtol=1e-2)


def test_so_does_invert_and_an_optimizer_that_cannot_says_so():
    predict, start = lambda p: jnp.array([p[0], p[1] ** 2]), jnp.array([3.0, 0.0])
    result = fem.invert(predict, [1.0, 4.0], start, noise=0.1, progress=False)
    assert result.converged
    assert_allclose(abs(result.params), [1, 2], rtol=1e-5)
    assert not fem.fit(WELLS, start, optax.sgd(0.3), steps=60, progress=False).converged


def test_an_inflection_and_a_loss_that_never_changes_are_no_minima():
    assert_allclose(fem.fit(lambda p: p**3 + p**4, 0.0, progress=False).params, -0.75, rtol=1e-3)
    with pytest.warns(UserWarning, match="responds to no parameter"):
        assert not fem.fit(lambda p: 1 + 0 * p, 0.3, progress=False).converged


@pytest.mark.parametrize(
    ("start", "bounds"), [(0.1, (-1e30, 1e30)), (1e4, (0.0, 1e12)), (0.0, (0.0, 1e6))]
)
def test_far_bounds_and_a_far_guess_do_not_stop_a_fit(start, bounds):
    loss, options = lambda p: (p - 7) ** 2, {"bounds": bounds, "progress": False}
    results = [
        (5, fem.fit(loss, start, constraints=lambda p: p - 5, **options)),
        (7, fem.fit(loss, start, constraints=lambda p: p - 50, **options)),
        (7, fem.fit(loss, start, **options)),
        (7, fem.invert(lambda p: p, 7.0, start, noise=1.0, **options)),
    ]
    for answer, result in results:
        assert result.converged
        assert_allclose(result.params, answer, rtol=1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.2), 3),
        optax.lookahead(optax.sgd(0.1), 4, 0.5),
        optax.apply_if_finite(optax.adam(0.2), 3),
    ],
    ids=["multisteps", "lookahead", "if_finite"],
)
def test_fit_takes_the_wrappers_of_optax(optimizer):
    result = fem.fit(lambda p: (p["a"] - 2) ** 2, {"a": 0.0}, optimizer, steps=400, progress=False)
    assert_allclose(result.params["a"], 2, rtol=1e-2)


def test_ctrl_c_within_a_host_callback_keeps_the_fit():
    calls = []

    def slope(p):
        calls.append(p)
        if len(calls) == 6:
            os.kill(os.getpid(), signal.SIGINT)
        return np.ones_like(p)

    loss = lambda p: p * jax.pure_callback(slope, p, jax.lax.stop_gradient(p))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = fem.fit(loss, 0.0, optax.sgd(1.0), steps=1000, progress=False)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert 5 <= len(result.losses) < 100 and result.params == 1 - len(result.losses)


def test_a_fit_that_is_stopped_while_infeasible_says_so():
    options = {"constraints": lambda p: p**4 - 1, "callback": lambda *_: True, "progress": False}
    with pytest.warns(UserWarning, match="no feasible point"):
        fem.fit(lambda p: -p, 50.0, **options)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("dense", [False, True])
def test_an_error_bar_has_no_floor_under_a_weak_prior(dense, x64):
    with jax.enable_x64(x64):
        predict = lambda p: jnp.array([p[1] + p[3], p[1] - p[3]])
        precision = 1e-14 * jnp.eye(9) if dense else 1e-14
        posterior = fem.laplace_posterior(
            predict, jnp.ones(9), noise=1e-3, prior_precision=precision
        )
        std, draws = posterior.std, posterior.sample(jax.random.key(0), 2000)
    assert_allclose(std, np.where(np.isin(range(9), [1, 3]), 1e-3 / 2**0.5, 1e7), rtol=2e-3)
    assert_allclose(np.std(draws, axis=0), std, rtol=0.1)


@pytest.mark.parametrize(
    ("mesh", "length"),
    [
        (fem.unit_square(5), 0.03),
        (fem.box(10, 1, 1, upper=(1, 0.01, 0.01)), 0.6),
        (fem.Mesh(np.linspace(0, 1, 30) ** 4 * 50, np.c_[0:29, 1:30]), 0.4),
    ],
    ids=["coarse", "thin", "graded"],
)
def test_a_prior_has_its_std_on_any_mesh(mesh, length):
    V = fem.FunctionSpace(mesh)
    prior = fem.GaussianField(V, std=3.0, length=length)
    root = jax.vmap(lambda white: prior.transform(white).values)(jnp.eye(V.num_nodes))
    assert_allclose([np.linalg.norm(root, axis=0), prior.std.values], 3)
    assert_allclose(prior.penalty(prior.transform(np.ones(V.num_nodes))), V.num_nodes / 2)


def with_fin(n):
    square = fem.unit_square(n)
    cells = square.cells[(square.centroids[:, 0] < 0.6) | (square.centroids[:, 1] < 1 / n)]
    used, numbers = np.unique(cells, return_inverse=True)
    return fem.Mesh(square.points[used], numbers.reshape(cells.shape))


@pytest.mark.parametrize(
    ("mesh", "degree", "length", "theta"),
    [
        (with_fin(20), 1, 0.7, None),
        (fem.unit_cube(4), 2, 1.2, None),
        (fem.unit_square(20), 1, 0.3, [[13.0, 12.0], [12.0, 13.0]]),
    ],
    ids=["fin", "corners", "oblique"],
)
def test_a_prior_has_its_std_in_every_part(mesh, degree, length, theta):
    V = fem.FunctionSpace(mesh, degree)
    prior = fem.GaussianField(V, std=3.0, length=length, anisotropy=theta)
    root = jax.vmap(lambda white: prior.transform(white).values)(jnp.eye(V.num_nodes))
    assert_allclose(np.linalg.norm(root, axis=0), 3, rtol=0.01)


def test_it_is_the_same_prior_with_a_traced_length():
    V, white = fem.FunctionSpace(fem.interval(6)), np.cos(np.arange(7.0))
    value = lambda length: fem.GaussianField(V, std=1.0, length=length).transform(white)(0.4)
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([0.05, 0.22, 0.8]))
    assert_allclose(found, [value(0.05), value(0.22), value(0.8)])
    assert_allclose(slopes[1], (value(0.22001) - value(0.21999)) / 2e-5, rtol=1e-5)


def test_float32_norms_and_penalties_in_any_units_and_place(float32):
    side, size = 2e-8, 3e-22
    u = fem.interpolate(
        lambda x: size * (x[0] / side), fem.FunctionSpace(fem.rectangle(2, 2, upper=(side, side)))
    )
    assert_allclose(fem.errornorm(u, 0.0), size * side / 3**0.5, rtol=1e-5)
    assert_allclose(fem.errornorm(0 * u, u, "H1"), size, rtol=1e-5)
    assert_allclose(fem.total_variation(u, 0.0), size * side, rtol=1e-5)
    far = fem.rectangle(5, 1, lower=(4e6, 6e6), upper=(4e6 + 1.5, 6e6 + 1), cell="quad")
    assert_allclose(fem.tikhonov(fem.per_cell(far, np.arange(5.0))), 4 / 0.3, rtol=1e-5)
