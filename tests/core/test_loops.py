import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import unstructured
from numpy.testing import assert_allclose

import jaxfem as fem
from jaxfem.core import compiled, loops, packing
from jaxfem.core.static import Cache
from jaxfem.linalg import ell, triples


def test_paths_for_large_meshes_agree_with_those_for_small_ones(monkeypatch):
    def gradient_step():
        monkeypatch.setattr(compiled, "_PROGRAMS", Cache(96))
        ell._fenced.clear_cache()
        mesh = unstructured(2, 23)

        def loss(alpha, points):
            V = fem.FunctionSpace(mesh.with_points(points))
            u = fem.solve_poisson(V, fem.per_cell(mesh, alpha), lambda x: x[0], dirichlet=1.0)
            return jnp.sum(u.values**2)

        return jax.jit(jax.value_and_grad(loss, (0, 1)))(1 + mesh.centroids[:, 1], mesh.points)

    expected = gradient_step()
    monkeypatch.setattr(loops, "_MANY", 1)
    monkeypatch.setattr(loops, "_CHUNK", 3500)
    monkeypatch.setattr(ell, "_SMALL", 100)
    monkeypatch.setattr(packing, "_FEW", 1)
    monkeypatch.setattr(triples, "_CHUNK", 2000)
    for found, wanted in zip(*map(jax.tree.leaves, (gradient_step(), expected))):
        assert_allclose(found, wanted, atol=1e-7 * np.abs(wanted).max())


@pytest.mark.parametrize(
    "function",
    [
        lambda A, x: jnp.linalg.det(A) * jnp.trace(A) + x @ A @ x,
        lambda A, x: jax.jacfwd(jax.grad(lambda x: jnp.sum((A @ x) ** 2)))(x),
        lambda A, x: jnp.where(x > 0, jnp.exp(x), x**3)[:2] / jnp.sqrt(2 + A[0, :2] ** 2),
        lambda A, x: jnp.sort(x) @ A,
    ],
)
@pytest.mark.parametrize("many", [1, 100])
def test_map_items_is_vmap(function, many, monkeypatch):
    monkeypatch.setattr(loops, "_MANY", many)
    A, x = (
        np.random.default_rng(0).normal(size=(7, 3, 3)),
        np.random.default_rng(1).normal(size=(7, 3)),
    )
    found = jax.jit(lambda *data: loops.map_items(function, *data))(A, x)
    assert_allclose(found, jax.jit(jax.vmap(function))(A, x), atol=1e-12)
