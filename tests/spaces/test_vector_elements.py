"""Raviart-Thomas and Nédélec spaces, where they do what any other space does."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import skfem
from helpers import (
    CURLS,
    MASS,
    assert_allclose,
    assert_array_equal,
    curved,
    scrambled,
    unit,
    unstructured,
)
from scipy.linalg import eigh
from skfem.helpers import curl, div, dot

import jaxfem as fem

FLUXES, EDGES = fem.RaviartThomasElement, fem.NedelecElement
SQUARE = scrambled(fem.unit_square(3))


def random_function(V):
    return fem.Function(V, np.random.default_rng(0).normal(size=(V.num_nodes, *V.shape)))


@pytest.mark.parametrize(
    ("family", "dim", "degree", "theirs"),
    [
        (FLUXES, 2, 2, "ElementTriRT2"),
        (EDGES, 3, 1, "ElementTetN1"),
        (FLUXES, 3, 1, "ElementTetRT1"),
        (EDGES, 2, 2, "ElementTriN2"),
    ],
)
def test_spectra_are_those_of_scikit_fem(family, dim, degree, theirs):
    mesh = scrambled(unstructured(dim, 2))
    V = fem.FunctionSpace(mesh, degree, family=family)
    a = CURLS if family is EDGES else fem.dx(lambda u, v: u.div * v.div)
    ours = eigh(*(fem.assemble(form, V, V).todense() for form in (a, MASS)), eigvals_only=True)
    other = (skfem.MeshTri if dim == 2 else skfem.MeshTet)(mesh.points.T, np.sort(mesh.cells).T)
    basis, d = skfem.Basis(other, getattr(skfem, theirs)()), curl if family is EDGES else div
    product = dot if dim == 3 and family is EDGES else np.multiply
    forms = lambda u, v, _: product(d(u), d(v)), lambda u, v, _: dot(u, v)
    matrices = (skfem.BilinearForm(form).assemble(basis).toarray() for form in forms)
    assert_allclose(ours, eigh(*matrices, eigvals_only=True), atol=1e-9 * ours.max())


@pytest.mark.parametrize("family", [FLUXES, EDGES])
def test_dirichlet_fixes_one_part_of_a_vector(family):
    V = fem.FunctionSpace(SQUARE, 2, family=family)
    # It has no value beyond the side, where it must not be asked for one.
    left = lambda x: jnp.where(x[0] < 1e-9, jnp.array([1 + x[1], 2 - x[1]]), jnp.nan)
    u = fem.solve(MASS, 0, V, dirichlet={"left": left, "top": (3.0, lambda x: x[0]), "right": 0})
    found = np.asarray(u([[0, 0.4], [0.4, 1], [1, 0.4]]))
    axes, known = ([0, 1, 0], [1.4, 0.4, 0]) if family is FLUXES else ([1, 0, 1], [1.6, 3, 0])
    assert_allclose(found[range(3), axes], known, atol=1e-9)
    assert abs(found[0, 1 - axes[0]] - left([0, 0.4])[1 - axes[0]]) > 0.1


def test_the_lowest_values_are_flows_and_a_stack_has_rows():
    V = fem.FunctionSpace(fem.rectangle(1, 1, upper=(2, 3), cell="quad"), 1, (2,), FLUXES)
    u = fem.interpolate(np.array([[1.0, 0], [0, 5]]), V)
    assert_allclose(u.values[V.cell_nodes[0]].T, [[0, 3, 0, -3], [-10, 0, 10, 0]], atol=1e-12)
    assert_allclose(u[1]([1, 1]), [0, 5], atol=1e-12)
    assert_allclose(fem.integrate(u), [[6, 0], [0, 30]], atol=1e-12)


@pytest.mark.parametrize("family", [FLUXES, EDGES])
def test_a_point_load_is_the_transpose_of_evaluation(family):
    V = fem.FunctionSpace(curved(SQUARE), 2, family=family)
    u, x, d = random_function(V), np.array([0.41, 0.52]), np.array([1.0, 2.0])
    load = lambda x: fem.assemble(fem.dp(lambda v: v.value @ d, at=x), V) @ u.values
    value, slope = jax.jit(jax.value_and_grad(load))(x)
    assert_allclose([value, jax.jit(u.__call__)(x) @ d], u(x) @ d)
    assert_allclose(slope, d @ u.grad(x))


@pytest.mark.parametrize(
    ("family", "cell", "n", "degree"),
    [(EDGES, "tetra", 1, 3), (FLUXES, "quad", 2, 2), (EDGES, "hexahedron", 2, 3)],
)
def test_periodic_sides_agree(family, cell, n, degree):
    mesh = scrambled(unit(cell, n))
    periodic = dict([("left", "right"), ("top", "bottom"), ("front", "back")][: mesh.dim])
    u = random_function(fem.FunctionSpace(mesh, degree, family=family, periodic=periodic))
    x = np.random.default_rng(0).uniform(size=(5, mesh.dim))
    for axis in np.eye(mesh.dim):
        kept = axis if family is FLUXES else 1 - axis
        assert_allclose(*(kept * np.asarray(u(x - x * axis + k * axis)) for k in (0, 1)), atol=1e-9)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_files_show_vectors_and_give_the_moments_back(suffix, tmp_path):
    mesh, path = scrambled(fem.unit_cube(1)), tmp_path / f"fields{suffix}"
    linear = lambda x: x[::-1] * np.array([1, 2, 3])
    fields = {
        "E": random_function(fem.FunctionSpace(mesh, 2, family=EDGES)),
        "B": fem.interpolate(linear, fem.FunctionSpace(mesh, 2, family=FLUXES)),
        "A": random_function(fem.FunctionSpace(mesh, 2, (), EDGES, {"left": "right"})),
    }
    fem.write(path, **fields)
    for name, u in fem.read_fields(path).items():
        assert u.space.element == fields[name].space.element
        assert_allclose(u.values, fields[name].values, rtol=0, atol=1e-15 * (name == "A"))
    drawn = meshio.read(path)
    assert_allclose(drawn.point_data["B"], jax.vmap(linear)(drawn.points), atol=1e-12)
    order = np.arange(len(mesh.points))[::-1]
    other = fem.Mesh(mesh.points[order], order[mesh.cells])
    again = fem.read_fields(path, other)["E"]
    assert_allclose(again(mesh.centroids), fields["E"](mesh.centroids), atol=1e-11)


def test_pictures_have_the_length_and_arrows():
    u = fem.interpolate(np.array([3.0, 4.0]), fem.FunctionSpace(SQUARE, family=EDGES))
    colours, arrows = fem.plot.function(u).collections
    assert_allclose(colours.get_array(), 5)
    assert_allclose(arrows.V / arrows.U, 4 / 3)
    assert fem.plot.basis(FLUXES("triangle", 2), 3).collections
    assert fem.plot.nodes(EDGES("tetra", 2)).name == "3d"
    plt.close("all")


def test_on_a_surface_the_theorems_of_gauss_and_stokes_hold():
    flat = scrambled(fem.unit_square(3))
    x, y = flat.points.T
    mesh = fem.Mesh(np.stack([x, y, np.sin(2 * x) * y], 1), flat.cells)
    w, E = (random_function(fem.FunctionSpace(mesh, 2, family=f)) for f in (FLUXES, EDGES))
    outflow = fem.assemble(fem.ds(lambda w, n: w.value @ n), w)
    assert_allclose(fem.assemble(fem.dx(lambda w: w.div), w), outflow)
    u = random_function(fem.FunctionSpace(mesh, 2))
    assert fem.assemble(CURLS, *[fem.interpolate(u.grad, E.space)] * 2) < 1e-20


def test_what_makes_no_sense_is_refused():
    V = fem.FunctionSpace(SQUARE, family=EDGES)
    u = random_function(V)
    refused = {
        "not for the wedge": lambda: EDGES("wedge", 1),
        "degree must be": lambda: FLUXES("quad", 0),
        "must be a vector or 0": lambda: fem.solve(MASS, 0, V, dirichlet=1.0),
        "cannot leave a component free": lambda: fem.solve(MASS, 0, V, dirichlet=(0.0, None)),
        "adding a constant": lambda: u + 1.0,
        "fem.derived": lambda: u[0],
        "solve_poisson needs": lambda: fem.solve_poisson(V),
        "a bound needs": lambda: fem.minimize(fem.dx(lambda u: u.curl**2), u, bounds=(0.0, None)),
        "lumped mass": lambda: fem.solve_dynamics(
            MASS, CURLS, u, 0.0, [0, 1], scheme="central_difference"
        ),
        ".div is for a vector": lambda: fem.assemble(
            fem.dx(lambda v: v.div), fem.FunctionSpace(SQUARE)
        ),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert_array_equal(sum([u, u]).values, 2 * u.values)
