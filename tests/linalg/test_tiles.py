"""The tiled factorisation on plain matrices, with the tables of a CPU and of a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose
from scipy import sparse
from scipy.spatial import KDTree

from jaxfem.linalg import Layout, Matrix, Pattern
from jaxfem.linalg.direct import triangles
from jaxfem.linalg.direct.plans import DirectPlan
from jaxfem.linalg.ell import fill


def neighbours(count, block):
    """Scattered points, and a random block for each pair that is close."""
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(count, 2))
    tree = KDTree(points)
    graph = sparse.csr_array(tree.sparse_distance_matrix(tree, 2 / count**0.5).toarray() > 0)
    pattern = Pattern(graph + sparse.eye_array(count, dtype=bool, format="csr"))
    return points, pattern, rng.normal(size=(pattern.size, block, block))


def dense(pattern, entries):
    return sparse.bsr_array((entries, pattern.columns, pattern.starts)).toarray()


def problem(kind, block, on_cpu, count=300):
    points, pattern, entries = neighbours(count, block)
    layout = Layout(pattern, np.ones((count, block, 1)), points, np.zeros(count, int))
    layout.symmetric, layout.on_cpu = kind != "unsymmetric", on_cpu
    if layout.symmetric:
        entries += entries[layout.indices.mirror].mT
    if kind == "definite":
        entries[layout.indices.diagonal] += 20 * block * np.eye(block)
    if kind == "saddle":  # The last unknown of each block is a constraint.
        entries[layout.indices.diagonal] += 20 * block * np.eye(block)
        entries[:, -1, -1] = 0
    return layout, entries


def inverse_of(layout, entries):
    indices, entries = layout.indices, jnp.asarray(entries, float)
    A = Matrix(indices, entries, fill(indices.tiers, entries), None, jnp.ones(layout.num_dofs))
    return DirectPlan.of(layout).prepare(A)


@pytest.mark.parametrize(
    ("kind", "block", "on_cpu", "x64"),
    [
        ("definite", 1, True, False),
        ("indefinite", 2, True, True),
        ("saddle", 3, True, True),
        ("unsymmetric", 3, True, True),
        ("definite", 3, False, False),
        ("unsymmetric", 2, False, True),
    ],
)
def test_solutions_equal_numpys(kind, block, on_cpu, x64):
    with jax.enable_x64(x64):
        layout, entries = problem(kind, block, on_cpu)
        A, b = dense(layout.pattern, entries), np.cos(np.arange(layout.num_dofs))
        inverse = inverse_of(layout, entries)
        for solve, matrix in (inverse, A), (inverse.transposed(), A.T):
            expected = np.linalg.solve(matrix, b)
            tolerance = (1e-6 if x64 else 1e-5) * np.abs(expected).max()
            assert_allclose(solve(jnp.asarray(b, float)), expected, atol=tolerance)
        assert not inverse.doubt


@pytest.mark.parametrize("on_cpu", [True, False], ids=["cpu", "gpu"])
def test_batches_of_matrices_and_of_loads_and_a_singular_member(on_cpu):
    layout, entries = problem("definite", 1, on_cpu, count=150)
    laplacian = -np.abs(entries)
    laplacian[layout.indices.diagonal, 0, 0] -= dense(layout.pattern, laplacian).sum(1)
    B = np.cos(np.arange(3 * 150)).reshape(3, 150)

    def solve(entries):
        inverse = inverse_of(layout, entries)
        return jax.vmap(inverse.__call__)(B), inverse.doubt

    X, doubts = jax.jit(jax.vmap(solve))(np.stack([entries, laplacian, -2 * entries]))
    expected = np.linalg.solve(dense(layout.pattern, entries), B.T).T
    assert_allclose(X[::2], np.stack([expected, -expected / 2]), atol=1e-12)
    assert doubts.tolist() == [False, True, False]


def test_the_program_does_not_grow_with_the_matrix():
    def lines(count):
        layout, entries = problem("definite", 2, True, count)
        plan = DirectPlan.of(layout).schedule
        solve = jax.jit(lambda entries: inverse_of(layout, entries)(jnp.ones(2 * count)))
        return plan.rounds, len(solve.lower(entries).as_text().splitlines())

    (few, small), (many, large) = lines(200), lines(3000)
    assert many > 3 * few and large < 1.05 * small


@pytest.mark.parametrize("p", [7, 45])
def test_triangles_exchange_rows(p):
    D = np.random.default_rng(0).normal(size=(3, p, p)) * (1 - np.eye(p))
    lower, upper = triangles.inverse_triangles(D)
    assert_allclose(upper @ lower, np.linalg.inv(D), atol=1e-10)
    assert not np.tril(upper, -1).any()


def test_a_symmetric_tile_needs_no_diagonal():
    D = np.random.default_rng(0).normal(size=(20, 16, 16)) * (1 - np.eye(16))
    D = np.concatenate([D + D.mT, D[:1] @ D[:1].mT])
    M, signs = triangles.signed_inverse_factor(D)
    assert_allclose(M.mT @ (signs[..., None] * M) @ D, np.tile(np.eye(16), (21, 1, 1)), atol=1e-9)
    assert_allclose((signs < 0).sum(1), (np.linalg.eigvalsh(D) < 0).sum(1))
