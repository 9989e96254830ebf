"""The distinct kernels of default programs. XLA compiles each once, so they set the first wait.

The counts repeat, where times do not. Lower a cap whenever a change allows it.
"""

import re

import jax
import jax.numpy as jnp
import pytest
from helpers import MASS, elastic

import jaxfem as fem

pytestmark = pytest.mark.optimised


def distinct_kernels(program):
    """Two are the same if they differ only in names."""
    text = re.sub(r", metadata=\{.*?\}", "", program.as_text())
    bodies = dict(re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def anonymous(body):
        names = {}
        return re.sub(r"%[\w.-]+", lambda name: names.setdefault(name[0], f"%{len(names)}"), body)

    return len({anonymous(bodies[k]) for k in re.findall(r" fusion\(.*calls=(%[\w.-]+)", text)})


def poisson(k):
    V = fem.FunctionSpace(fem.unit_square(160))
    return fem.integrate(fem.solve_poisson(V, k, 1.0, dirichlet=0.0))


def plane_elasticity(k):
    V, weight = fem.FunctionSpace(fem.unit_square(60), 1, (2,)), fem.dx(lambda v: v.value[1])
    return fem.assemble(weight, fem.solve(elastic(k), weight, V, dirichlet={"left": 0.0}))


def heat(k):
    u0 = fem.interpolate(0.0, fem.FunctionSpace(fem.unit_square(40)))
    F = fem.dx(lambda u, v: k * u.grad @ v.grad - v.value)
    times = [0.0, 0.25, 0.5, 0.75]
    return fem.solve_transient(MASS, F, u0, times, dirichlet=0.0, scheme="backward_euler").sum()


def newton(k):
    guess = fem.interpolate(0.0, fem.FunctionSpace(fem.unit_square(40)))
    F = fem.dx(lambda u, v: jnp.exp(k * u.value) * u.grad @ v.grad - v.value)
    return fem.integrate(fem.solve_nonlinear(F, guess, dirichlet=0.0))


@pytest.mark.parametrize(
    ("loss", "x64", "cap"),
    [(poisson, False, 280), (plane_elasticity, True, 330), (heat, True, 380), (newton, True, 450)],
)
def test_a_gradient_has_few_distinct_kernels(loss, x64, cap):
    """The caps leave a few percent for other processors and versions of JAX."""
    with jax.enable_x64(x64):
        count = distinct_kernels(jax.jit(jax.value_and_grad(loss)).lower(1.0).compile())
    assert 50 < count <= cap
