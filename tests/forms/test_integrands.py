"""An integrand means what it means under a plain `jax.vmap`, on any number of cells."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STIFFNESS, assert_allclose
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax import lax

import jaxfem as fem
from jaxfem.core import loops

LINE = fem.FunctionSpace(fem.interval(3))
KEY, TABLE = jax.random.key(7), np.array([0.3, -0.2, 0.9, 0.1, 0.5])


def with_slope(slope):
    """The sine, with a rule that no one could work out from its body."""
    wave = jax.custom_jvp(lambda y: jnp.sin(lax.stop_gradient(y)))
    wave.defjvp(lambda y, dy: (wave(*y), slope * wave(*y) * dy[0]))
    return wave


def cube_root(y):
    start = lax.stop_gradient(jnp.cbrt(2 + y**2))
    return lax.custom_root(
        lambda z: z**3 - 2 - y**2, start, lambda _, z: z, lambda g, r: r / g(1.0)
    )


def halvings(y):
    more = lambda count: lax.stop_gradient(9 * y**2) > 2.0**count
    return lax.while_loop(more, lambda count: count + 1, 0)


def matrix(y, g):
    return jnp.outer(g, g) + jnp.diag(jnp.array([1 + y**2, 5.0]))


# Each makes a new number from the last one, the gradient, the position and a traced parameter.
ARITHMETIC = {
    "polynomial": lambda y, g, x, c: y * (g @ x) + c * y**2,
    "branches": lambda y, g, x, c: jnp.where(x[0] > 0.4, jnp.tanh(y), jnp.maximum(y, g[1])),
    "slices": lambda y, g, x, c: jnp.concatenate([g, y[None]])[1:].sum() + x[2:].sum(),
    "long sum": lambda y, g, x, c: jnp.cos(y * TABLE) @ TABLE,
    "integers": lambda y, g, x, c: y * ((x > 0.4).sum() + 1) / 3 + 0 * y,
    "long program": lambda y, g, x, c: jnp.sin(y * np.linspace(0, 1, 300)).mean(),
}
OTHERS = {
    "cond": lambda y, g, x, c: lax.cond(x[1] > 0.4, jnp.sin, lambda y: c * y**2, y),
    "scan": lambda y, g, x, c: lax.scan(lambda y, k: (jnp.cos(y) + k * c, None), y, TABLE)[0],
    "while": lambda y, g, x, c: y / (1 + halvings(y)),
    "lookup": lambda y, g, x, c: y * jnp.asarray(TABLE)[(4 * x[0]).astype(int)],
    "custom_jvp": lambda y, g, x, c: with_slope(3.0)(y) + with_slope(-1.0)(y),
    "custom_root": lambda y, g, x, c: cube_root(y),
    "checkpoint": lambda y, g, x, c: jax.checkpoint(with_slope(0.5))(c * y),
    "inner grad": lambda y, g, x, c: jax.grad(lambda z: with_slope(2.0)(z) * z)(y),
    "solve": lambda y, g, x, c: jnp.linalg.solve(matrix(y, g), x) @ g,
    "inverse": lambda y, g, x, c: jnp.linalg.inv(A := matrix(y, g))[0, 1] * jnp.linalg.det(A),
    "eigenvalues": lambda y, g, x, c: jnp.linalg.eigvalsh(matrix(y, g))[0],
    "sort": lambda y, g, x, c: jnp.sort(g * y)[0],
    "random": lambda y, g, x, c: y * jax.random.normal(jax.random.fold_in(KEY, x[0] > 0.4)),
}
STEPS = ARITHMETIC | OTHERS


def plain_residual(density, mesh, values):
    """∫ density · v for degree 1 on triangles, with nothing of jaxfem's but the rule."""
    rule, corners = fem.quadrature("triangle", 2), mesh.points[mesh.cells]
    basis = np.column_stack([1 - rule.points.sum(1), rule.points])
    edges, local = corners[:, 1:] - corners[:, :1], values[mesh.cells]
    slopes = jnp.einsum("cde,ce->cd", np.linalg.inv(edges), local[:, 1:] - local[:, :1])
    everywhere = jax.vmap(jax.vmap(density, (0, None, 0)))(local @ basis.T, slopes, basis @ corners)
    weights = np.outer(abs(np.linalg.det(edges)), rule.weights)
    return jnp.zeros(len(values)).at[mesh.cells].add((everywhere * weights) @ basis)


def derivatives(residual, size):
    """A value, the Jacobian's action and its transpose's, and a second derivative."""
    state, along = ((r, 0.7) for r in np.random.default_rng(0).uniform(0.1, 0.4, (2, size)))

    def first(*state):
        value, pull = jax.vjp(residual, *state)
        return value, pull(along[0])

    return jax.jit(lambda: jax.jvp(first, state, along))()


def compare_with_vmap(names, cells):
    def density(c, y, g, x):
        return functools.reduce(lambda y, name: STEPS[name](y, g, x, c), names, y)

    mesh = fem.rectangle(cells // 2, 1)
    V = fem.FunctionSpace(mesh)

    def assembled(values, c):
        F = fem.dx(lambda u, v, x: density(c, u.value, u.grad, x) * v.value, degree=2)
        return fem.assemble(F, fem.Function(V, values), V)

    plain = lambda values, c: plain_residual(functools.partial(density, c), mesh, values)
    results = [jax.tree.leaves(derivatives(f, V.num_nodes)) for f in (assembled, plain)]
    for found, expected in zip(*results):
        assert_allclose(found, expected, atol=1e-10 * abs(expected).max() + 1e-14)


PATHS = {
    "batched": {},
    "columns": {"_MANY": 1},
    "chunks": {"_MANY": 1, "_CHUNK": 30},
    "settled": {"_SEVERAL": 1},
}


@pytest.mark.parametrize("path", ["batched", "columns", "chunks", "settled"])
@settings(max_examples=4)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=4))
@example(list(ARITHMETIC)[:-1])
@example([*OTHERS, "long program"])
def test_drawn_integrands_agree_with_vmap(path, names):
    with pytest.MonkeyPatch.context() as patch:
        for threshold, value in PATHS[path].items():
            patch.setattr(loops, threshold, value)
        # Compiled programs are kept by shape, so each path has a mesh of its own.
        compare_with_vmap(names, cells=6 + 4 * list(PATHS).index(path))


@pytest.mark.optimised
@pytest.mark.parametrize("names", [["polynomial", "branches"], ["custom_jvp", "custom_root"]])
def test_integrands_agree_with_vmap_on_a_large_mesh(names):
    compare_with_vmap([*names, "integers"], cells=720_000)


@pytest.mark.parametrize("cells", [5, loops._MANY])
def test_the_number_of_cells_changes_no_integral(cells):
    integral = lambda f: fem.assemble(fem.dx(f, degree=1), mesh=fem.interval(cells))
    nested = lambda x: functools.reduce(lambda y, _: jnp.sqrt(2 + y), range(600), x[0])
    assert np.isnan(integral(lambda x: jnp.sqrt(-1 - x[0]) * 0.0))
    assert_allclose(integral(lambda x: x[0] + x[1:].sum()), 0.5)
    assert_allclose(integral(nested), 2)


def test_rules_are_told_apart_by_what_they_compute(compilations):
    u = fem.interpolate(np.pi / 2, LINE)
    total = lambda s, wave: fem.assemble(fem.dx(lambda u: wave(u.value)), s * u)
    brief = jax.custom_jvp(lambda y: jnp.sin(lax.stop_gradient(y)))
    brief.defjvps(lambda dy, *_: 7 * dy)
    slopes = [jax.grad(total)(1.0, wave) for wave in (with_slope(3.0), brief, with_slope(4.0))]
    assert_allclose(slopes, np.pi / 2 * np.array([3, 7, 4]))
    total(1.0, with_slope(3.0))
    compilations.clear()
    assert_allclose(total(1.0, with_slope(3.0)), 1)
    assert not compilations


def test_a_custom_vjp_gives_newton_its_jacobian():
    grow = jax.custom_vjp(lambda y: jnp.exp(lax.stop_gradient(y)))
    grow.defvjp(lambda y: (grow(y), y), lambda y, g: (grow(y) * g,))

    def root(c):
        F = STIFFNESS + fem.dx(lambda u, v: (grow(u.value) - c) * v.value)
        return fem.solve_nonlinear(F, fem.interpolate(0.0, LINE)).values[1]

    assert_allclose(jax.jit(jax.value_and_grad(root))(4.0), [np.log(4), 1 / 4])


def test_refs_and_keys():
    def accumulate(x):
        store = jax.new_ref(jnp.ones(()))
        store[...] += 4 * x[0]
        return store[...]

    assert_allclose(fem.assemble(fem.dx(accumulate), mesh=LINE.mesh), 3)
    rate = lambda x, t: jax.random.normal(KEY)
    mass, source = fem.dx(lambda u, v: u.value * v.value), fem.dx(lambda v, f: f * v.value, f=rate)
    u = fem.solve_transient(mass, STIFFNESS - source, fem.interpolate(0.0, LINE), [0.0, 2.0])
    assert_allclose(u[-1], 2 * jax.random.normal(KEY))


def test_an_unknown_operation_is_neither_linear_nor_of_low_degree():
    multiply = lambda factors: lax.reduce(factors, 1.0, lambda a, b: a * b, (0,))
    cubic = fem.dx(lambda x: multiply(x[0] + jnp.arange(3.0)))
    assert_allclose(fem.assemble(cubic, mesh=fem.interval(1)), 9 / 4)
    square = fem.dx(lambda u, v: multiply(jnp.stack([u.value, u.value])) * v.value)
    with pytest.raises(ValueError, match="linear"):
        fem.solve(STIFFNESS + square, 0, LINE, dirichlet=1.0)


def test_a_polynomial_of_any_degree_is_exact_or_warned_of():
    assert_allclose(fem.assemble(fem.dx(lambda x: x[0] ** 17), mesh=fem.unit_square(1)), 1 / 18)
    with pytest.warns(UserWarning, match="degree"):
        fem.assemble(fem.dx(lambda x: x[0] ** 60), mesh=fem.unit_cube(1))


@pytest.mark.parametrize("read", [lambda u, x: x[1], lambda u, x: u.grad[-2]])
def test_a_component_out_of_range_is_refused(read):
    with pytest.raises(IndexError):
        fem.assemble(fem.dx(read), fem.interpolate(1.0, LINE))
