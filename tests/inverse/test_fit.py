import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_allclose

import jaxfem as fem


def fit(*args, **options):
    return fem.fit(*args, progress=False, **options)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(("scale", "unit"), [(1, 1), (1e-30, 1e9), (1e30, 1e-9)])
def test_the_default_has_no_scale_of_its_own(scale, unit):
    result = fit(lambda x: scale * rosenbrock(x / unit), unit * np.array([-1.2, 1.0]))
    assert result.converged and len(result.losses) < 70
    assert_allclose(result.params, unit, rtol=1e-6)


def test_float32(float32):
    result = fit(lambda x: 1e-20 * (1 + rosenbrock(x)), np.array([-1.2, 1.0]))
    assert result.converged and result.params.dtype == np.float32
    assert_allclose(result.params, 1, rtol=1e-2)


@pytest.mark.parametrize(
    "optimizer", [None, optax.lbfgs(), optax.adam(0.05)], ids=["default", "lbfgs", "adam"]
)
def test_bounds_on_a_pytree_with_one_compilation(optimizer, compilations):
    loss = lambda p: jnp.sum((p["a"] - jnp.array([2.0, -3.0])) ** 2) + (p["b"] - p["a"][0]) ** 2
    start, bounds = (
        {"a": jnp.zeros(2), "b": 0.5, "name": "kept"},
        (-1.0, {"a": 1.5, "b": None, "name": None}),
    )
    counts = []
    result = fit(
        loss,
        start,
        optimizer,
        bounds=bounds,
        steps=600,
        callback=lambda *_: counts.append(len(compilations)),
    )
    assert_allclose([*result.params["a"], result.params["b"]], [1.5, -1, 1.5], atol=1e-4)
    assert result.params["name"] == "kept" and counts[0] == counts[-1]
    assert sum("advance" in event["fun_name"] for event in compilations) == 1


def test_a_learning_rate_keeps_its_meaning_and_ctrl_c_keeps_the_best():
    def interrupt(step, params, loss):
        if step == 2:
            raise KeyboardInterrupt

    result = fit(lambda x: x**2, 1.0, optax.sgd(0.1), callback=interrupt)
    assert_allclose(result.losses, [1, 0.8**2, 0.8**4])
    assert_allclose(result.params, 0.64)
    assert not result.converged


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.9)], ids=["default", "sgd"])
def test_steps_that_break_the_solve_are_shortened(optimizer):
    V = fem.FunctionSpace(fem.interval(4))
    loss = lambda a: (1 / (8 * fem.solve_poisson(V, a, 1.0, dirichlet=0.0).values[2]) - 0.01) ** 2
    assert_allclose(fit(loss, 1.0, optimizer).params, 0.01, atol=1e-3)
    with pytest.raises(fem.SolveError, match="alpha must be positive"):
        fit(loss, -1.0, optimizer)


def test_a_wrong_gradient_is_not_called_convergence():
    assert not fit(lambda x: jnp.sum(2 * jax.lax.stop_gradient(x**2) - x**2), jnp.ones(2)).converged


def test_c16_steps_do_not_depend_on_the_mesh():
    x, steps, fields = np.linspace(0.1, 0.9, 9), [], []
    for points in np.linspace(0, 1, 41), np.linspace(0, 1, 161), np.linspace(0, 1, 161) ** 3:
        mesh = fem.interval(len(points) - 1).with_points(points)
        V = fem.FunctionSpace(mesh)

        def loss(f, V=V):
            u = fem.solve_poisson(V, f=f, dirichlet=0.0)
            size = fem.assemble(fem.dx(lambda f: f.value**2), f)
            return jnp.sum((u(x) - np.sin(3 * x) * (1 - x)) ** 2) + 1e-4 * size

        result = fit(loss, fem.Function(V, 0 * points))
        assert result.converged and (result.params.space.mesh.points == mesh.points).all()
        steps.append(np.argmax(result.losses < (1 + 1e-6) * result.losses[-1]))
        fields.append(result.params(x[:-1] + 0.05))
    assert max(steps) <= 1.3 * min(steps)
    assert_allclose(fields[1:], [fields[0]] * 2, atol=0.02 * np.abs(fields[0]).max())


@pytest.mark.parametrize("guess", [-20.0, 0.0, 30.0])
def test_a_long_descent_does_not_end_early(guess):
    result = fit(lambda log: (1e6 / jnp.exp(log) - 1e6 / 7e10) ** 2, guess)
    assert result.converged
    assert_allclose(np.exp(result.params), 7e10, rtol=1e-5)


@pytest.mark.parametrize(
    ("loss", "optimizer"),
    [
        (lambda x: jnp.where(x < 2, (x - 3) ** 2, jnp.nan), None),
        (lambda x: (x - 3) ** 2, optax.sgd(optax.exponential_decay(0.01, 1, 0.1))),
    ],
    ids=["a wall of failures", "steps that die away"],
)
def test_a_stall_is_not_called_convergence(loss, optimizer):
    result = fit(loss, 1.0, optimizer, steps=60)
    assert result.params < 2 and not result.converged


def test_it_stops_once_the_loss_is_flat():
    weights = 0.8 ** np.arange(200)
    result = fit(lambda x: 1 + jnp.sum(weights * (x - 1) ** 2), np.zeros(200))
    assert result.converged and len(result.losses) < 100 and result.losses[-1] < 1 + 1e-3


def test_an_integer_is_not_frozen_in_silence():
    with pytest.warns(UserWarning, match=r"params\[1\] is an integer"):
        assert_allclose(fit(lambda p: (p[0] - p[1]) ** 2, [0.5, 2]).params, [2, 2])


@pytest.mark.parametrize("degree", [1, 0])
def test_steps_with_tikhonov_do_not_grow_with_the_mesh(degree):
    """The minimum solves m − m″/100 = cos(πx) + cos(5πx)."""
    steps, waves = [], np.pi * np.array([1, 5])
    for n in 40, 640:
        family = fem.LagrangeElement if degree else fem.DiscontinuousElement
        V = fem.FunctionSpace(fem.interval(n), degree, family=family)
        misfit = fem.dx(lambda m, x: (m.value - jnp.cos(waves * x[0]).sum()) ** 2)
        loss = lambda m, misfit=misfit: fem.assemble(misfit, m) + fem.tikhonov(m) / 100
        result = fit(loss, fem.interpolate(lambda x: x[0], V))
        exact = np.cos(V.points * waves[None]) @ (1 / (1 + waves**2 / 100))
        assert result.converged
        assert_allclose(result.params.values, exact, atol=0.01)
        steps.append(len(result.losses))
    assert steps[1] <= 1.3 * steps[0] < 40


def test_ctrl_c_before_the_first_step_keeps_to_the_bounds():
    def interrupted(x):
        raise KeyboardInterrupt

    assert fit(interrupted, 5.0, bounds=(None, 2.0)).params == 2
