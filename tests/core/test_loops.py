import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, unstructured

import jaxfem as fem
from jaxfem.core import compilation, devices, loops, packing
from jaxfem.core.static import Cache
from jaxfem.linalg import ell
from jaxfem.linalg.direct import triangles
from jaxfem.linalg.multigrid import aggregation, cycle, triples
from jaxfem.spaces import mapping


@pytest.fixture
def on_columns(monkeypatch):
    """A list that gains the number of items each time that a loop runs on columns."""
    counts, run = [], loops.run_on_columns

    def spy(staged, inputs, count):
        outputs = run(staged, inputs, count)
        counts.append(count)
        return outputs

    monkeypatch.setattr(loops, "run_on_columns", spy)
    return counts


def test_paths_for_large_meshes_agree_with_those_for_small_ones(monkeypatch, on_columns):
    def gradient_step():
        monkeypatch.setattr(compilation, "_PROGRAMS", Cache(96))
        ell._add_product.clear_cache()
        cycle._traced_once.clear_cache()
        mesh = unstructured(2, 23)

        def loss(alpha, points):
            V = fem.FunctionSpace(mesh.with_points(points))
            u = fem.solve_poisson(
                V, fem.per_cell(mesh, alpha), lambda x: x[0], dirichlet=1.0, solver=fem.CG()
            )
            return jnp.sum(u.values**2)

        return jax.jit(jax.value_and_grad(loss, (0, 1)))(1 + mesh.centroids[:, 1], mesh.points)

    expected = gradient_step()
    assert not on_columns
    monkeypatch.setattr(loops, "_MANY", 1)
    monkeypatch.setattr(loops, "_CHUNK", 3500)
    monkeypatch.setattr(ell, "_SMALL", 100)
    monkeypatch.setattr(packing, "_FEW", 1)
    monkeypatch.setattr(triples, "_CHUNK", 2000)
    monkeypatch.setattr(mapping, "_UNCACHED", 1)
    for found, wanted in zip(*map(jax.tree.leaves, (gradient_step(), expected))):
        assert_allclose(found, wanted, atol=1e-7 * np.abs(wanted).max())
    assert min(on_columns) < 2 * 23**2  # Some loops took the cells in chunks.


@pytest.mark.parametrize("chunk", [4, 100])
def test_sums_go_onto_what_is_given(monkeypatch, chunk):
    monkeypatch.setattr(loops, "_CHUNK", chunk)
    terms, at, start = np.arange(10.0), np.arange(10) % 4, np.array([100.0, 200.0, 300.0])
    (sums,) = loops.scatter_sum(lambda x: [2 * x], terms, [(at, 3)], cost=1, onto=[start])
    assert_allclose(sums, start + np.bincount(at, 2 * terms)[:3])


def test_the_paths_for_other_platforms_give_the_same_answer(monkeypatch):
    """With α = 1, u is 4x(1 − x) at the nodes."""
    taken, choose = set(), jax.lax.platform_dependent

    def as_on_a_gpu(*arguments, cpu, default):
        if default is triangles._by_library:  # LAPACK may hang on a batch.
            return choose(*arguments, cpu=cpu, default=default)
        taken.add(getattr(default, "func", default).__qualname__.split(".")[0])
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_gpu)
    monkeypatch.setattr(loops, "_CHUNK", 20_000)
    monkeypatch.setattr(triples, "_CHUNK", 20_000)
    monkeypatch.setattr(aggregation, "COARSEST", 30)
    V = fem.FunctionSpace(fem.rectangle(62, 61))
    held, x = {lambda x: x[0] % 1 == 0: 0.0}, V.points[:, 0]
    with devices.elsewhere(True):
        u, info = fem.solve_poisson(V, 1.0, 8.0, dirichlet=held, solver=fem.CG(), full_output=True)
    assert_allclose(u.values, 4 * x * (1 - x), atol=1e-9)
    assert info.iterations < 22 and taken >= {"scatter_sum", "Triples", "_by_library", "matmul"}


def test_a_program_for_a_cpu_has_no_other_platforms_branch():
    V = fem.FunctionSpace(fem.unit_square(62))
    solve = lambda k: fem.solve_poisson(V, k, 1.0, dirichlet=0.0, solver=fem.CG()).values
    assert "platforms=(('cpu',)" not in str(jax.make_jaxpr(solve)(1.0))
    with devices.elsewhere(True):
        assert "platforms=(('cpu',)" in str(jax.make_jaxpr(solve)(1.0))


@pytest.mark.optimised
@pytest.mark.parametrize("x64", [False, True])
def test_a_gradient_step_above_every_threshold(x64):
    """With α = 1, u is 4x(1 − x) at the nodes. The loss goes as 1 / α."""
    mesh = fem.unit_square(720)
    V, held = fem.FunctionSpace(mesh), {lambda x: x[0] % 1 == 0: 0.0}
    assert len(mesh.points) > mapping._UNCACHED

    def loss(alpha):
        u = fem.solve_poisson(V, fem.per_cell(mesh, alpha), 8.0, dirichlet=held)
        return fem.integrate(u), u.values

    with jax.enable_x64(x64):
        step = jax.jit(jax.value_and_grad(loss, has_aux=True))
        (_, u), gradient = jax.device_get(step(np.ones(mesh.num_cells)))
    x, middles = mesh.points[:, 0], (np.floor(720 * mesh.centroids[:, 0]) + 0.5) / 720
    assert_allclose(u, 4 * x * (1 - x), atol=1e-7 if x64 else 1e-4)
    assert_allclose(-gradient * mesh.num_cells, 2 * (1 - 2 * middles) ** 2, atol=2e-3)


@pytest.mark.parametrize(
    ("function", "known"),
    [
        (lambda A, x: A[0, 0] * A[1, 1] * jnp.trace(A) + x @ A @ x, True),
        (lambda A, x: jax.jacfwd(jax.grad(lambda x: jnp.sum((A @ x) ** 2)))(x), True),
        (lambda A, x: jnp.where(x > 0, jnp.exp(x), x**3)[:2] / jnp.sqrt(2 + A[0, :2] ** 2), True),
        (lambda A, x: jax.hessian(jnp.linalg.det)(A).reshape(9, 9) @ np.tri(9) @ A.cumsum(), False),
        (lambda A, x: jnp.sort(x) @ A, False),
        (lambda A, x: x.astype(jnp.float16).sum() * A, False),
    ],
)
@pytest.mark.parametrize("many", [7, 8])
def test_map_items_is_vmap(function, known, many, monkeypatch, on_columns):
    monkeypatch.setattr(loops, "_MANY", many)
    monkeypatch.setattr(loops, "_SEVERAL", 1)
    random = np.random.default_rng(0)
    A, x = random.normal(size=(7, 3, 3)), random.integers(-9, 9, (7, 3)) / 4
    found = jax.jit(lambda *data: loops.map_items(function, *data))(A, x)
    assert_allclose(found, jax.jit(jax.vmap(function))(A, x), atol=1e-12)
    assert on_columns == [7] * (known and many == 7)
