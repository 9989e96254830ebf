import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, check_derivatives, mixed

import jaxfem as fem

SPACES = {
    "nodal": fem.FunctionSpace,
    "cells": lambda mesh: fem.cell_size(mesh).space,
    "vector": lambda mesh: fem.FunctionSpace(mesh, 2, (2,)),
    "discontinuous": lambda mesh: fem.FunctionSpace(mesh, 1, family=fem.DiscontinuousElement),
    "quadrature": lambda mesh: fem.QuadratureSpace(mesh, 3),
}


@pytest.mark.parametrize(
    "name",
    ["cells", "nodal", "vector", "discontinuous", "quadrature"],
)
def test_a_cosine_shrinks_by_the_known_factor_and_keeps_its_integral(name):
    V = SPACES[name](mixed(16))
    wave = fem.interpolate(lambda x: jnp.full(V.shape, jnp.cos(np.pi * x[0])), V)
    found = fem.smooth(wave + 2.0, 0.3)
    assert found.space is V
    assert_allclose(found.values, 2 + wave.values / (1 + (0.3 * np.pi) ** 2), atol=6e-3)
    assert_allclose(fem.integrate(found), fem.integrate(wave + 2.0), rtol=1e-10)


def test_derivatives_in_the_values_and_the_radius():
    mesh = fem.interval(4)
    total = lambda p: jnp.sum(fem.smooth(fem.per_cell(mesh, p[1:]), p[0]).values ** 3)
    check_derivatives(total, [0.3, 1, 2, 0, 4])


def test_float32_in_nanometres_and_a_bad_radius(float32):
    V = fem.FunctionSpace(fem.interval(50).with_points(np.linspace(0, 1e-9, 51)))
    wave = fem.Function(V, np.cos(np.linspace(0, np.pi, 51)))
    found = jax.vmap(lambda r: fem.smooth(wave, r).values)(jnp.array([0, 1e-9 / np.pi, -1e-9]))
    assert_allclose(found[:2], [wave.values, wave.values / 2], atol=2e-4)
    assert np.isnan(found[2]).all()
    with pytest.raises(ValueError, match="radius"):
        fem.smooth(wave, -1.0)
    with pytest.raises(TypeError, match="takes a Function"):
        fem.smooth(wave.values, 1.0)
