import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_allclose

import jaxfem as fem


def fit(loss, start, constraints, **options):
    return fem.fit(loss, start, constraints=constraints, progress=False, **options)


def rosen_suzuki(x):
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2
    return (
        squares
        + np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x
        - np.array([8, 10, 5])
    )


CASES = {
    "an infeasible start": (jnp.sum, [30.0, -100.0], lambda x: x @ x - 2, None, [-1, -1]),
    "inactive": (lambda x: jnp.sum((x - 0.3) ** 2), [0.0, 0.0], lambda x: x @ x - 1, None, 0.3),
    "linear": (
        lambda x: -x.sum(),
        [0.0, 0.0],
        lambda x: [x[0] + 2 * x[1] - 4, 3 * x[0] + x[1] - 6],
        (0.0, None),
        [1.6, 1.2],
    ),
    "Rosen and Suzuki": (
        lambda x: np.array([1, 1, 2, 1]) @ x**2 + np.array([-5, -5, -21, 7]) @ x,
        [0.0] * 4,
        rosen_suzuki,
        None,
        [0, 1, 2, -1],
    ),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_known_minima(name, x64):
    loss, start, constraints, bounds, exact = CASES[name]
    with jax.enable_x64(x64):
        result = fit(loss, np.array(start), constraints, bounds=bounds)
        assert result.converged and np.max(constraints(result.params)) <= 0
    assert_allclose(result.params, exact, atol=1e-5 if x64 else 1e-3)


@pytest.mark.parametrize(("metre", "scale"), [(1, 1), (1e-6, 1e12)])
def test_svanbergs_cantilever_in_any_units(metre, scale):
    """At the optimum each height is proportional to the fourth root of its load."""
    loads = np.array([61, 37, 19, 7, 1])
    sag = lambda x: scale * (jnp.sum(loads / (x / metre) ** 3) - 1)
    result = fit(lambda x: x.sum() / scale, np.full(5, 5.0 * metre), sag, bounds=(metre / 10, None))
    assert result.converged and len(result.losses) < 25 and sag(result.params) <= 0
    assert_allclose(result.params / metre, loads**0.25 * np.sum(loads**0.25) ** (1 / 3), rtol=1e-5)


@pytest.mark.parametrize(
    ("constraints", "bounds"),
    [
        (lambda x: [x.sum() - 1, 2 - x.sum()], None),
        (lambda x: x.sum() + 1, (0.0, 2.0)),
        (lambda x: x @ x + 1e-6, None),
        (lambda x: 1.0, None),
    ],
    ids=["contradiction", "beyond the bounds", "nearly feasible", "constant"],
)
def test_an_infeasible_problem_is_reported(constraints, bounds):
    with pytest.warns(UserWarning, match="no feasible point") as caught:
        result = fit(lambda x: x @ x, np.ones(2), constraints, bounds=bounds, steps=60)
    assert not result.converged and caught[0].filename == __file__


@pytest.mark.parametrize(
    "loss",
    [lambda x: jnp.where(x < 2, (x - 3) ** 2, jnp.nan), lambda x: 2 * jax.lax.stop_gradient(x) - x],
    ids=["a wall of failures", "a wrong gradient"],
)
def test_a_stall_is_not_called_convergence(loss):
    result = fit(loss, 1.0, lambda x: x - 10)
    assert result.params < 2 and not result.converged


def test_bad_input():
    with pytest.raises(ValueError, match="optax optimizer cannot"):
        fit(jnp.square, 1.0, jnp.negative, optimizer=optax.adam(0.1))
    with pytest.raises(TypeError, match="one function"):
        fit(jnp.square, 1.0, [jnp.negative])
    with pytest.raises(ValueError, match="but gives 0"):
        fit(jnp.square, 1.0, lambda x: [])
    with pytest.raises(TypeError, match="not a comparison"):
        fit(jnp.square, 1.0, lambda x: x <= 2)
    with pytest.raises(fem.SolveError, match="a constraint is not finite"):
        fit(jnp.square, -1.0, jnp.log)
