"""What every element must do, on cells that are curved and in any vertex order."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, curved, hybrid, mixed, scrambled, shaken, unit

import jaxfem as fem

LAGRANGE, BROKEN = fem.LagrangeElement, fem.DiscontinuousElement
FLUXES, EDGES = fem.RaviartThomasElement, fem.NedelecElement
SHAPES = ["triangle", "quad", "tetra", "hexahedron"]
NODAL_ONLY = ["interval", "wedge", "pyramid"]


@functools.cache
def bent(cell):
    if cell == "hybrid":
        return curved(hybrid(2), amount=0.02)
    grid = mixed(2) if cell == "mixed" else unit(cell, 2)
    return curved(grid if cell in NODAL_ONLY else scrambled(shaken(grid, 0.08)), amount=0.02)


@pytest.mark.parametrize("degree", [1, 2, 3, 6])
@pytest.mark.parametrize(
    ("family", "cell"),
    [(family, cell) for family in (LAGRANGE, BROKEN, FLUXES, EDGES) for cell in SHAPES]
    + [(family, cell) for family in (LAGRANGE, BROKEN) for cell in NODAL_ONLY],
)
def test_the_basis_is_dual_to_the_nodes(family, cell, degree):
    element = family(cell, degree)
    weights = np.random.default_rng(0).normal(size=len(element.nodes))
    found = element.interpolate(lambda X: np.tensordot(weights, element.tabulate(X[None])[0], 1))
    assert_allclose(found, weights, atol=1e-10)


@pytest.mark.parametrize("p", [1, 2, 5])
def test_dimensions_are_the_published_ones(p):
    known = {
        FLUXES: [p * (p + 2), 2 * p * (p + 1), p * (p + 1) * (p + 3) / 2, 3 * p**2 * (p + 1)],
        EDGES: [p * (p + 2), 2 * p * (p + 1), p * (p + 2) * (p + 3) / 2, 3 * p * (p + 1) ** 2],
    }
    for family, counts in known.items():
        assert [len(family(cell, p).nodes) for cell in SHAPES] == counts


def parts(q, n):
    """The squares of the normal and of the tangential part."""
    return (q @ n) ** 2, jnp.sum((q - q @ n * n) ** 2)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("mixed", 2), ("tetra", 3), ("hexahedron", 3)]
    + [(cell, p) for cell in [*SHAPES, *NODAL_ONLY, "hybrid"] for p in (1, 2, 4)],
)
def test_each_family_is_continuous_in_its_own_part_and_no_other(cell, degree):
    mesh, rng = bent(cell), np.random.default_rng(0)
    families = {LAGRANGE: [0, 0], BROKEN: [1, 1], FLUXES: [0, 1], EDGES: [1, 0]}
    spaces = [
        fem.FunctionSpace(mesh, degree, (mesh.dim,) * (family in (LAGRANGE, BROKEN)), family)
        for family in list(families)[: 4 if cell in [*SHAPES, "mixed"] else 2]
    ]
    fields = tuple(fem.Function(V, rng.normal(size=(V.num_nodes, *V.shape))) for V in spaces)
    jumps = lambda us, v, n: jnp.sum(
        v.value[0] * jnp.array([parts(fem.jump(u.value), n) for u in us])
    )
    sums = fem.ConstantSpace(mesh, (len(fields), 2))
    found = fem.assemble(fem.dS(jumps, degree=3), fields, sums)[0]
    wanted = np.array(list(families.values()), bool)[: len(fields)] & [True, mesh.dim > 1]
    assert (found[wanted] > 1e-2).all() and (found[~wanted] < 1e-18).all()


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("mixed", 2), ("tetra", 2), ("hexahedron", 2)]
    + [(cell, p) for cell in SHAPES for p in (1, 4)],
)
def test_interpolation_commutes_with_grad_curl_and_div(cell, degree):
    """The fields are linear in x, and so polynomials of the curved cells that the rule suits."""
    mesh, dim = bent(cell), bent(cell).dim
    H1, Hcurl, Hdiv = (fem.FunctionSpace(mesh, degree, family=f) for f in (LAGRANGE, EDGES, FLUXES))
    rng = np.random.default_rng(0)

    def rough(family):
        """Of a higher degree, and so outside the spaces."""
        V = fem.FunctionSpace(mesh, degree + 2, family=family)
        return fem.Function(V, rng.normal(size=V.num_nodes))

    def agree(found, known):
        assert_allclose(found, known, atol=1e-9 * np.abs(np.asarray(known)).max())

    def derivative(name, u, V):
        return fem.interpolate(fem.derived(lambda u: getattr(u, name), u), V)

    # Lagrange's nodes are points and no moments, so there it is a matter of inclusion.
    u = fem.Function(H1, rng.normal(size=H1.num_nodes))
    x = mesh.centroids
    agree(fem.interpolate(u.grad, Hcurl)(x), u.grad(x))
    if degree == 1:
        u = rough(LAGRANGE)
        agree(derivative("grad", fem.interpolate(u, H1), Hcurl), fem.interpolate(u.grad, Hcurl))

    # Onto L2 the interpolation is the projection on the reference cell.
    L2 = fem.FunctionSpace(mesh, degree - 1, family=BROKEN)
    moments = lambda name, u: fem.assemble(fem.dx(lambda u, q: getattr(u, name) * q.value), u, L2)
    E, w = rough(EDGES), rough(FLUXES)
    if dim == 3:
        agree(derivative("curl", fem.interpolate(E, Hcurl), Hdiv), derivative("curl", E, Hdiv))
    else:
        agree(moments("curl", fem.interpolate(E, Hcurl)), moments("curl", E))
    agree(moments("div", fem.interpolate(w, Hdiv)), moments("div", w))


@pytest.mark.parametrize(
    ("family", "cell"),
    [(LAGRANGE, "mixed")]
    + [(family, cell) for family in (LAGRANGE, FLUXES, EDGES) for cell in SHAPES]
    + [(LAGRANGE, cell) for cell in NODAL_ONLY],
)
def test_derivatives_in_curved_cells_match_finite_differences(family, cell):
    mesh, h = bent(cell), 1e-5
    V = fem.FunctionSpace(mesh, 3, family=family)
    u = fem.Function(V, np.random.default_rng(0).normal(size=V.num_nodes))
    x = mesh.centroids + 0.01
    around = x[:, None] + h * np.array([1, -1])[:, None, None, None] * np.eye(mesh.dim)
    slope = lambda f: np.moveaxis(np.subtract(*f(around)) / (2 * h), 1, -1)
    at = lambda name: fem.derived(lambda u: getattr(u, name), u)(x)
    G = slope(u)
    known = {"grad": G, "hess": slope(u.grad)}
    if family is not LAGRANGE:
        skew = G - G.mT
        known["div"] = np.trace(G, axis1=1, axis2=2)
        known["curl"] = skew[:, 1, 0] if mesh.dim == 2 else skew[:, [2, 0, 1], [1, 2, 0]]
    for name, value in known.items():
        assert_allclose(at(name), value, atol=1e-6 * np.abs(value).max(), err_msg=name)


@pytest.mark.parametrize(
    ("family", "cell"),
    [(EDGES, "tetra"), (FLUXES, "mixed"), (EDGES, "hexahedron"), (LAGRANGE, "quad")],
)
def test_a_matrix_acts_as_its_form_does(family, cell):
    mesh = bent(cell)
    V = fem.FunctionSpace(mesh, 2, (2,) if family is LAGRANGE else (), family)
    wind = np.arange(1.0, 1 + mesh.dim)

    def inside(u, v):
        first = u.div * (v.value @ wind) + jnp.sum(u.curl) * v.div + u.grad @ wind @ v.value
        return first + jnp.sum(u.hess @ wind * v.grad)

    a = fem.dx(inside, degree=3)
    a += fem.dS(lambda u, v, n: fem.jump(u.grad) @ n @ v.value[1] + u.div[1] * v.div[0], degree=2)
    u = fem.Function(V, np.random.default_rng(0).normal(size=(V.num_nodes, *V.shape)))
    known = fem.assemble(a, u, V)
    assert_allclose(fem.assemble(a, V, V) @ u.values, known, atol=1e-11 * np.abs(known).max())
