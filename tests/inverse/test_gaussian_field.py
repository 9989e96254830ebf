import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from helpers import assert_allclose, check_derivatives
from scipy.sparse.linalg import splu
from scipy.spatial import ConvexHull
from scipy.special import kv
from skfem.helpers import dot, grad

import jaxfem as fem

THETA = np.array([[1.25, 0.75], [0.75, 1.25]])


def covariances(prior, node):
    """With one node, from the transform and its transpose."""
    values = lambda white: prior.transform(white).values
    zero = 0 * prior.mean.values
    return jax.jit(lambda: values(jax.grad(lambda w: values(w)[node])(zero)) - values(zero))()


def by_scikit_fem(mesh, gamma, delta, theta):
    """The operator, and the mass matrix."""
    theirs, element = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1()
    cells, mass = skfem.Basis(theirs, element), skfem.BilinearForm(lambda u, v, _: u * v)
    bending = skfem.BilinearForm(lambda u, v, _: dot(np.tensordot(theta, grad(u), 1), grad(v)))
    robin = np.sqrt(gamma * delta) / 1.42 * mass.assemble(skfem.FacetBasis(theirs, element))
    M = mass.assemble(cells)
    return (delta * M + gamma * bending.assemble(cells) + robin).tocsc(), M


def test_e2_is_the_published_prior():
    V = fem.FunctionSpace(fem.unit_square(16))
    prior = fem.GaussianField(V, std=1.2616, length=1.2649, mean=lambda x: x[0], anisotropy=THETA)
    A, M = by_scikit_fem(V.mesh, 0.1, 0.5, THETA)
    inverse, variance = np.linalg.inv(A.toarray()), prior.std.values**2
    assert_allclose(variance, np.diag(inverse @ M @ inverse), rtol=0.02)
    assert_allclose((M @ variance).sum(), 1.8, rtol=0.01)
    m = prior.transform(white := np.random.default_rng(0).normal(size=V.num_nodes))
    assert_allclose(prior.transform(-white).values + m.values, 2 * V.points[:, 0], atol=1e-9)
    assert_allclose(prior.penalty(m), white @ white / 2)


def test_samples_have_the_covariance_of_matern():
    V = fem.FunctionSpace(fem.interval(200))
    prior = fem.GaussianField(V, std=2.0, length=0.2, mean=5.0)
    r = np.abs(V.points[:, 0] - 0.5) * np.sqrt(12) / 0.2
    exact, draws = 4 * (1 + r) * np.exp(-r), prior.sample(jax.random.key(0), 20_000).values
    assert_allclose(covariances(prior, 100), exact, atol=0.01)
    assert_allclose((draws[:, 100] - 5) @ (draws - 5) / 20_000, exact, atol=0.15)
    assert_allclose(prior.std.values, 2, rtol=0.06)


def test_it_converges_to_the_closed_form_on_a_ring():
    """The variance is a sum over the Fourier modes, and a cosine is an eigenfunction."""
    decay, errors = 0.5 / np.sqrt(12), []
    variance = 4 * decay * np.sum((1 + (2 * np.pi * np.arange(-999, 1000) * decay) ** 2) ** -2.0)
    for n in 80, 320:
        V = fem.FunctionSpace(fem.interval(n), 2, periodic={"left": "right"})
        prior = fem.GaussianField(V, std=1.0, length=0.5)
        penalty = prior.penalty(fem.interpolate(lambda x: jnp.cos(2 * np.pi * x[0]), V))
        exact = (1 + (2 * np.pi * decay) ** 2) ** 2 / (16 * decay)
        errors.append([np.abs(prior.std.values**2 / variance - 1).max(), abs(penalty / exact - 1)])
    assert (np.divide(*errors) > 10).all() and np.max(errors[1]) < 1e-4


def sphere(n):
    height, angle = 1 - (2 * np.arange(n) + 1) / n, np.arange(n) * np.pi * (3 - 5**0.5)
    x = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)], height]
    return fem.Mesh(x, ConvexHull(x).simplices)


@pytest.mark.parametrize("stretch", [None, 4.0])
def test_on_a_sphere(stretch):
    theta = stretch and stretch * np.eye(3)
    length = 1.5 / np.sqrt(stretch or 1)
    prior = fem.GaussianField(
        fem.FunctionSpace(sphere(390)), std=1, length=length, anisotropy=theta
    )
    l, square = np.arange(9999), 1.5**2 / 8
    assert_allclose(
        prior.std.values**2, square * np.sum((2 * l + 1) / (1 + square * l * (l + 1)) ** 2), 0.03
    )


@pytest.mark.parametrize("cell", ["hexahedron", "tetra"])
def test_in_a_solid_the_variance_is_even_up_to_the_faces(cell):
    V = fem.FunctionSpace(fem.unit_cube(6, cell))
    std = fem.GaussianField(V, std=3.0, length=1.0).std
    assert_allclose(std(np.linspace([0, 0.5, 0.5], [1, 0.5, 0.5], 7)), 3, rtol=0.1)


def test_anisotropy_stretches_the_correlation_and_keeps_the_variance():
    V = fem.FunctionSpace(fem.rectangle(60, 60, upper=(6, 1), cell="quad"))
    prior = fem.GaussianField(V, std=1.0, length=0.3, anisotropy=np.diag([36.0, 1.0]))
    r = np.linalg.norm(V.points / [6, 1] - 0.5, axis=1) * np.sqrt(8) / 0.3 + 1e-9
    assert_allclose(covariances(prior, r.argmin()), r * kv(1, r), atol=0.04)
    assert_allclose(prior.std.values, 1, atol=0.13)


@pytest.mark.parametrize("length", [0.2, 0.05, 2.0])
def test_on_a_large_mesh_the_estimates_are_right_to_a_percent(length):
    V, random = fem.FunctionSpace(fem.unit_square(72)), np.random.default_rng(0)
    prior, decay = fem.GaussianField(V, std=1.0, length=length), length / np.sqrt(8)
    A, M = by_scikit_fem(
        V.mesh, decay / np.sqrt(4 * np.pi), 1 / decay / np.sqrt(4 * np.pi), np.eye(2)
    )
    nodes = random.choice(V.num_nodes, 300, replace=False)
    rows = splu(A).solve(1.0 * (np.arange(V.num_nodes)[:, None] == nodes)).T
    masses = M @ np.ones(V.num_nodes)
    rows = (0.35 * rows * masses + 0.65 * rows @ M) / np.sqrt(masses)
    C = rows @ rows.T  # The first 40 are read, so well that little variance is left there.
    after = C - C[:, :40] @ np.linalg.solve(C[:40, :40] + 1e-4 * np.eye(40), C[:40])
    posterior = fem.laplace_posterior(
        lambda m: m.values[nodes[:40]], prior.mean, noise=0.01, prior=prior
    )
    for found, exact in (prior, C), (posterior, after):
        errors = found.std.values[nodes] / np.sqrt(np.diag(exact)) - 1
        assert np.sqrt(np.mean(errors**2)) < 0.015 and np.abs(errors).max() < 0.08


def everything(std, length, V):
    prior, wave = fem.GaussianField(V, std=std, length=length), np.sin(np.arange(V.num_nodes))
    penalty = prior.penalty(fem.Function(V, 1e-2 * wave))
    return jnp.array([prior.transform(wave).values[2], prior.std.values[1], penalty])


def test_derivatives_in_std_length_and_shape():
    mesh = fem.interval(5)
    V = lambda stretch: fem.FunctionSpace(mesh.with_points(stretch * mesh.points))
    check_derivatives(lambda p: everything(p[0], p[1], V(p[2])).sum(), [1.3, 0.7, 1.1])


def test_float32_in_any_units_and_nan_for_a_bad_length(float32):
    def scaled(length, metre):
        V = fem.FunctionSpace(fem.interval(5).with_points(metre * np.linspace(0, 1, 6)))
        return everything(2.0, length * metre, V)

    found = jax.jit(jax.vmap(scaled))(jnp.array([0.7, 0.7, -0.7]), jnp.array([1, 1e-9, 1]))
    assert found.dtype == np.float32 and np.isnan(found[2]).all()
    assert_allclose(found[1], found[0], rtol=1e-4)
    assert_allclose(found[0, 1], 2, rtol=0.1)


def test_std_and_length_can_be_fitted():
    V, nodes = fem.FunctionSpace(fem.interval(60)), np.arange(0, 61, 3)
    draws = (
        fem.GaussianField(V, std=2.0, length=0.3).sample(jax.random.key(0), 200).values[:, nodes]
    )

    def surprise(logs):
        prior = fem.GaussianField(V, std=jnp.exp(logs[0]), length=jnp.exp(logs[1]))
        root = jax.jacrev(lambda white: prior.transform(white).values[nodes])(jnp.zeros(61))
        C = root @ root.T
        return 200 * jnp.linalg.slogdet(C)[1] + jnp.sum(draws.T * jnp.linalg.solve(C, draws.T))

    assert_allclose(np.exp(fem.fit(surprise, np.zeros(2), progress=False).params), [2, 0.3], 0.06)


def test_bad_input():
    mesh = fem.unit_square(2)
    V = fem.FunctionSpace(mesh)
    for options, message in [
        ({"std": 0.0}, "std must be finite and positive"),
        ({"mean": np.nan}, "mean must be finite"),
        ({"length": np.inf}, "length must be finite and positive"),
        ({"length": [1.0, 2.0]}, "length must be one number"),
        ({"anisotropy": [1.0, 2.0]}, "2 × 2 matrix"),
        ({"anisotropy": [[1, 2], [2, 1]]}, "positive definite"),
        ({"anisotropy": [[1, 0.5], [0, 1]]}, "symmetric"),
    ]:
        with pytest.raises(ValueError, match=message):
            fem.GaussianField(V, **{"std": 1.0, "length": 1.0} | options)
    with pytest.raises(ValueError, match="continuous space"):
        fem.GaussianField(fem.cell_size(mesh).space, std=1.0, length=1.0)
