import math

import jax
import numpy as np
import pytest
from helpers import CELLS, assert_allclose

import jaxfem as fem

HIGH = {"interval": 20, "triangle": 12, "quad": 12, "tetra": 8, "hexahedron": 8}
FAMILIES = [
    fem.LagrangeElement,
    lambda cell, degree: fem.LagrangeElement(cell, degree, nodes="equispaced"),
    fem.DiscontinuousElement,
]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cell", CELLS)
def test_a13_contract_of_every_element(cell, family):
    for p in [0] * (family is fem.DiscontinuousElement) + [1, 2, 3, HIGH[cell]]:
        element = family(cell, p)
        d, n = element.cell.dim, len(element.nodes)
        assert n == (math.comb(p + d, d) if cell in ("triangle", "tetra") else (p + 1) ** d)
        assert_allclose(element.tabulate(element.nodes), np.eye(n), atol=1e-9)
        X = fem.quadrature(cell, 4).points
        assert_allclose(element.tabulate(X).sum(1), 1, atol=1e-9)
        assert_allclose(
            fem.vandermonde_matrix(cell, p, X) @ element.basis_coefs, element.tabulate(X), atol=1e-9
        )
        slope = np.arange(1, d + 1) / 6
        values = (1 + element.nodes @ slope) ** p
        assert_allclose(element.tabulate(X) @ values, (1 + X @ slope) ** p, rtol=1e-9)
        exact = p * (1 + X @ slope)[:, None] ** (p - 1) * slope
        assert_allclose(values @ element.tabulate(X, grad=True), exact, rtol=1e-7, atol=1e-12)
        owned = [i for dim in element.entity_nodes.values() for e in dim.values() for i in e]
        assert sorted(owned) == list(range(n))


@pytest.mark.parametrize("cell", CELLS[:3])
def test_a13_quadratic_corner_function_dips(cell):
    element = fem.LagrangeElement(cell, 2)
    X = np.outer(np.linspace(0, 1, 41), np.eye(element.cell.dim)[0])
    assert_allclose(element.tabulate(X)[:, 0].min(), -1 / 8)


@pytest.mark.parametrize("cell", CELLS)
def test_prime_basis_is_orthonormal(cell):
    points, weights = fem.quadrature(cell, 10)
    P = fem.vandermonde_matrix(cell, 5, points)
    assert_allclose(P.T * weights @ P, np.eye(P.shape[1]), atol=1e-12)


def test_traced_points():
    element, X = fem.LagrangeElement("tetra", 3), np.array([[0.1, 0.2, 0.3], [0, 0, 1.0]])
    traced = jax.jit(lambda X: (element.tabulate(X), element.tabulate(X, grad=True)))(X)
    assert_allclose(traced[0], element.tabulate(X), atol=1e-13)
    assert_allclose(traced[1], element.tabulate(X, grad=True), atol=1e-12)
    assert_allclose(element.interpolate(lambda x: x[0]), element.nodes[:, 0])


@pytest.mark.parametrize("cell", CELLS)
def test_quadrature_is_exact_with_positive_weights(cell):
    for degree in [*range(18), 31, 51]:
        points, weights = fem.quadrature(cell, degree)
        d = points.shape[1]
        powers = np.diff(np.linspace(0, degree, d + 1).astype(int))
        exact = math.prod(map(math.factorial, powers)) / math.factorial(degree + d)
        if cell in ("quad", "hexahedron"):
            powers, exact = np.full(d, degree), (degree + 1.0) ** -d
        assert (weights > 0).all()
        assert_allclose(weights @ (points**powers).prod(1), exact, rtol=1e-11)


def test_a14_gauss_rules():
    two, three = fem.quadrature("interval", 3), fem.quadrature("interval", 5)
    assert_allclose(two.points[:, 0], 0.5 + np.array([-1, 1]) * 3**0.5 / 6)
    assert_allclose(two.weights, 0.5)
    assert_allclose(three.points[:, 0], 0.5 + np.array([-1, 0, 1]) * 15**0.5 / 10)
    assert_allclose(three.weights, [5 / 18, 4 / 9, 5 / 18])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.FiniteElement("triangle", 1, [[0, 0], [0.5, 0.5], [1, 1]]), "not unisolvent"),
        (lambda: fem.FiniteElement("triangle", 2, [[0, 0], [1, 0]]), "takes 6 nodes"),
        (lambda: fem.FiniteElement("interval", 1, [0, 1], {0: {0: [0]}}), "entity_nodes"),
        (lambda: fem.LagrangeElement("tetra", 500), "limit of 10"),
        (lambda: fem.LagrangeElement("quad", 0), "DiscontinuousElement"),
        (lambda: fem.LagrangeElement("prism", 1), "no cell"),
        (lambda: fem.quadrature("quad", -1), "at least 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
