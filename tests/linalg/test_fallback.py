"""The factorisation that follows a default iteration which fails, here on a matrix of waves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose
from scipy.sparse import linalg

import jaxfem as fem
from jaxfem.linalg import defaults
from jaxfem.linalg.direct import sizing

LOAD, WAVES = fem.dx(lambda v: v.value), 5000.0


@pytest.fixture
def V(monkeypatch):
    monkeypatch.setattr(defaults, "_factorising_pays", lambda *_: False)
    return fem.FunctionSpace(fem.unit_square(30))


def exact(V, k):
    """The value in the middle, and its derivative in k."""
    free = np.flatnonzero(((V.points > 0) & (V.points < 1)).all(1))
    K, M = (fem.assemble(form, V, V).to_scipy()[free][:, free] for form in (STIFFNESS, MASS))
    u = linalg.spsolve(K - k * M, np.asarray(fem.assemble(LOAD, V))[free])
    return u[free == 480][0], linalg.spsolve(K - k * M, M @ u)[free == 480][0]


def middle(V, k, solver=None):
    u, info = fem.solve(
        STIFFNESS - k * MASS, LOAD, V, dirichlet=0.0, solver=solver, full_output=True
    )
    return u.values[480], info


def test_outside_jit_a_failure_is_factorised_with_its_gradient(V):
    (value, info), slope = jax.value_and_grad(lambda k: middle(V, k), has_aux=True)(WAVES)
    assert_allclose([value, slope], exact(V, WAVES), rtol=1e-7)
    assert info.method == "direct" and 300 < info.iterations < 310
    assert middle(V, 1.0)[1].method == "cg"


def test_so_is_a_batch_with_one_such_member(V):
    values, info = jax.vmap(lambda k: middle(V, k))(jnp.array([1.0, WAVES]))
    assert_allclose(values, [exact(V, 1.0)[0], exact(V, WAVES)[0]], rtol=1e-7)
    assert info.method[1] == "direct"


@pytest.mark.parametrize("kind", ["factorized", "newton", "transient"])
def test_so_is_every_kind_of_solve(V, kind):
    a, zero = STIFFNESS - WAVES * MASS, fem.interpolate(0.0, V)
    options = {"dirichlet": 0.0, "full_output": True}
    if kind == "factorized":
        u, info = fem.factorized(a, V, dirichlet=0.0)(LOAD, full_output=True)
    elif kind == "newton":
        u, info = fem.solve_nonlinear(a - LOAD, zero, **options)
    else:
        step = {"scheme": "backward_euler", **options}
        u, info = fem.solve_transient(MASS, a - MASS - LOAD, zero, [0.0, 1.0], **step)
    values = u[-1] if kind == "transient" else u.values
    assert_allclose(values[480], exact(V, WAVES)[0], rtol=1e-7)
    assert info.method == "direct"


def test_where_the_factors_do_not_fit_it_goes_on_iterating(V, monkeypatch):
    monkeypatch.setattr(sizing, "device_memory", lambda: 10**5)
    value, info = middle(V, WAVES)
    assert info.method == "cg" and info.iterations > 600
    assert_allclose(value, exact(V, WAVES)[0], rtol=1e-6)


def test_under_jit_large_factors_get_no_memory_and_it_goes_on_iterating(V):
    default, named = (
        jax.jit(lambda k, own=own: middle(V, k, own)).lower(WAVES).compile()
        for own in (None, fem.CG())
    )
    assert (
        default.memory_analysis().temp_size_in_bytes == named.memory_analysis().temp_size_in_bytes
    )
    value, info = default(WAVES)
    assert info.method == "cg" and info.iterations > 300
    assert_allclose(value, exact(V, WAVES)[0], rtol=1e-6)


def test_under_jit_small_factors_serve_only_the_members_that_need_them(V, monkeypatch):
    monkeypatch.setattr(defaults, "_SPARE", 100)
    batch = jax.jit(jax.vmap(jax.value_and_grad(lambda k: middle(V, k), has_aux=True)))
    (values, info), slopes = batch(jnp.array([1.0, WAVES]))
    assert_allclose(np.stack([values, slopes], 1), [exact(V, 1.0), exact(V, WAVES)], rtol=1e-7)
    assert info.method.tolist() == ["cg", "direct"]


def test_newtons_line_search_follows_the_fallback(V, monkeypatch):
    monkeypatch.setattr(defaults, "_SPARE", 100)
    F, zero = STIFFNESS - WAVES * MASS - LOAD, fem.interpolate(0.0, V)
    u, info = jax.jit(lambda: fem.solve_nonlinear(F, zero, dirichlet=0.0, full_output=True))()
    assert_allclose(u.values[480], exact(V, WAVES)[0], rtol=1e-7)
    assert info.method == "direct" and info.steps == 1
