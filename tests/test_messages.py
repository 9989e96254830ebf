"""What a user reads: objects as they print, and the messages for common slips."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, mixed

import jaxfem as fem

MESH = fem.unit_square(2)
V = fem.FunctionSpace(MESH)


def test_objects_print_as_one_useful_line():
    u = fem.Function(V, np.arange(9))
    space = "FunctionSpace with 9 nodes of LagrangeElement('triangle', 1)>"
    _, info = fem.solve_poisson(V, alpha=-1.0, dirichlet=0.0, full_output=True)
    result = fem.fit(lambda p: (p - 3) ** 2 + 1, 0.0, progress=False)
    posterior = fem.laplace_posterior(lambda p: p, jnp.ones(3), noise=1.0, prior_precision=1.0)
    for item, text in [
        (mixed(), "<Mesh of 25 points in 2D, 8 quad, 16 triangle. It has no groups.>"),
        (V, f"<{space}"),
        (u, f"<Function float64[9] from 0 to 8, in {space}"),
        (u.grad, f"<Gradient of Function float64[9] from 0 to 8, in {space}"),
        (
            2.5 * MASS - fem.ds(lambda v, g: g, on="top", g=u),
            "<Form 2.5 dx(u, v) - ds(v, on='top', g=…)>",
        ),
        (fem.assemble(MASS, V, V), "<SparseMatrix with 41 entries in (9, 9)>"),
        (info, "<Info: bad input (status 4), relative residual nan, 1 iteration(s) of dense>"),
        (result, f"<FitResult: converged after {len(result.losses) - 1} steps, loss from 10 to 1>"),
        (posterior, "<Posterior of 3 parameters, with .std and .sample(key, n)>"),
        (fem.quadrature("quad", 3), "<QuadratureRule with 4 points in 2D>"),
        (fem.CG(1e-6), "CG(rtol=1e-06, maxiter=None, preconditioner=Multigrid())"),
    ]:
        assert repr(item) == str(item) == text


def test_they_print_when_traced_batched_or_mapped_over():
    texts = []

    def objects(k):
        W = fem.FunctionSpace(MESH.with_points(k * MESH.points))
        items = *fem.solve_poisson(W, k, dirichlet=0.0, full_output=True), k * STIFFNESS
        texts.extend(map(repr, items))
        return items

    shapes = jax.eval_shape(jax.vmap(objects), jnp.ones(2))
    zeros = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)
    for items in shapes, zeros, jax.tree.map(lambda _: None, shapes):
        texts.extend(map(repr, items))
    assert all(re.fullmatch("<.*>", text) for text in texts)
    assert "traced float64[9]" in texts[0] and "<Info: 2 of 2 converged>" in texts


@pytest.mark.parametrize(
    ("integrand", "kind", "spelling"),
    [
        (lambda u, v, k: u * v, TypeError, "u.value * v.value for u * v"),
        (lambda p, q, k: k * p * q.value, TypeError, "p.value * q.value for p * q"),
        (lambda u, v, k: jnp.sin(u) * v.value, TypeError, "u.value * v.value"),
        (lambda u, v, k: jnp.dot(u, v), TypeError, "u.value * v.value"),
        (lambda u, v, k: u[0] * v.value, TypeError, "u.value * v.value"),
        (lambda u, v, k: u.dx(0) * v.value, AttributeError, "u.grad for its gradient"),
        (lambda u, v, k: v, TypeError, "u.value * v.value"),
        (lambda u, v, k: k.value * u.value * v.value, AttributeError, "Write k for k.value"),
        (lambda u, v, k, x: x.value[0] * v.value, AttributeError, "Write x for x.value"),
        (lambda u, v, k: k.grad @ v.grad, AttributeError, "grad_k=k.grad"),
    ],
)
def test_a_slip_in_an_integrand_gets_its_right_spelling(integrand, kind, spelling):
    with pytest.raises(kind) as error:
        fem.assemble(fem.dx(integrand, k=fem.Function(V, np.ones(9))), V, V)
    assert spelling in str(error.value)


def test_a_mixed_field_is_said_to_be_a_tuple():
    with pytest.raises(AttributeError, match=re.escape("Write u[0].value")):
        fem.assemble(MASS, (V, V), (V, V))


@pytest.mark.parametrize(
    "call",
    [
        lambda f: fem.interpolate(f, V),
        lambda f: fem.interpolate(jax.jit(f), V),
        lambda f: fem.solve_poisson(V, f=f),
        lambda f: fem.solve_poisson(V, dirichlet={"left": f}),
        lambda f: fem.solve_poisson(V, dirichlet={f: 0.0}),
        lambda f: MESH.with_groups(cells={"some": f}),
        lambda f: fem.dx(lambda: 1.0, on=f),
    ],
)
def test_a_callable_of_each_coordinate_gets_its_right_spelling(call):
    with pytest.raises(TypeError, match=re.escape("lambda x: ..., with x[0] for x, x[1] for y")):
        call(lambda x, y: x > y)


def test_callables_that_only_look_like_that_slip():
    def scaled(x, factor):
        return factor * x[0]

    supplied = functools.wraps(scaled)(lambda x: scaled(x, 2.0))
    for f in (
        supplied,
        jax.jit(supplied),
        functools.partial(scaled, factor=2.0),
        lambda t=2.0, x=0: t * x[0],
    ):
        assert fem.interpolate(f, V).values[2] == 2
