import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from helpers import (
    CELLS,
    MASS,
    STIFFNESS,
    assert_allclose,
    curved,
    measures,
    mixed,
    unit,
    unstructured,
)
from scipy.spatial import KDTree
from skfem.helpers import dot, grad

import jaxfem as fem


def test_a1_mass_matrix():
    V, h = fem.FunctionSpace(fem.interval(2, 0, 3)), 1.5
    assert_allclose(
        fem.assemble(MASS, V, V).todense(), h / 6 * np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]])
    )
    assert_allclose(fem.assemble(MASS, V, V, local=True), [h / 6 * np.array([[2, 1], [1, 2]])] * 2)
    assert_allclose(fem.assemble(fem.dx(lambda v: v.value), V, local=True), np.full((2, 2), h / 2))


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 1, 24), (2, 2, 4), (3, 2, 5)])
def test_matrices_and_solutions_agree_with_scikit_fem(dim, degree, n):
    mesh = unstructured(dim, n)
    V, shape = fem.FunctionSpace(mesh, degree), "Tri" if dim == 2 else "Tet"
    theirs = getattr(skfem, f"Mesh{shape}")(mesh.points.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(theirs, getattr(skfem, f"Element{shape}P{degree}")())
    order = KDTree(basis.doflocs.T).query(V.points)[1]
    A = skfem.BilinearForm(
        lambda u, v, w: (1 + w.x[0]) * dot(grad(u), grad(v)) + grad(u)[1] * v
    ).assemble(basis)
    b = skfem.LinearForm(lambda v, w: w.x[1] * v).assemble(basis)
    a = fem.dx(lambda u, v, x: (1 + x[0]) * u.grad @ v.grad + u.grad[1] * v.value)
    ours = fem.assemble(a, V, V)
    assert abs(ours.to_scipy() - A[order][:, order]).max() < 1e-12
    assert_allclose(ours.T @ b[order], (A.T @ b)[order], atol=1e-13)
    u = fem.solve(a, fem.dx(lambda v, x: x[1] * v.value), V, dirichlet=0.0)
    assert_allclose(
        u.values, skfem.solve(*skfem.condense(A, b, D=basis.get_dofs()))[order], atol=1e-10
    )


@pytest.mark.parametrize("cell", CELLS)
def test_c8_divergence_theorem_on_curved_clockwise_cells(cell):
    bent = curved(unit(cell, 2))
    mirrored = fem.Mesh(bent.points * np.array([-1, 1, 1])[: bent.dim], bent.cells)
    for mesh in bent, mirrored:
        volume = fem.assemble(fem.dx(lambda: 1.0), mesh=mesh)
        assert_allclose(
            fem.assemble(fem.ds(lambda x, n: x @ n), mesh=mesh), mesh.dim * volume, rtol=1e-9
        )


def test_embedded_lines_and_surfaces():
    square, line = fem.unit_square(2), fem.interval(3)
    frame = np.array([[1, 2, 2], [2, 1, -2]]) / 3
    assert_allclose(measures(fem.Mesh(square.points @ frame, square.cells)), [1, 4])
    wire = fem.Mesh(line.points @ frame[:1], line.cells)
    u = fem.solve_poisson(fem.FunctionSpace(wire, 2), f=1.0, dirichlet=0.0)
    assert_allclose(u(frame[0] / 2), 1 / 8)
    assert fem.errornorm(u, lambda x: x[0] * 3 * (1 - x[0] * 3) / 2, "H1") < 1e-12


def test_forms_add_scale_and_take_the_last_fields():
    V = fem.FunctionSpace(mixed(), 1, shape=(2,))
    u, L = fem.interpolate(lambda x: x, V), fem.dx(lambda v: v.value[0])
    A, b = fem.assemble(3 * STIFFNESS, V, V), fem.assemble(L, V)
    assert_allclose(fem.assemble(STIFFNESS * 3 - L, u, V), A @ u.values - b, atol=1e-13)
    assert_allclose(jax.jit(fem.assemble)(STIFFNESS / 2 - L, u, u), 1 - 0.5)
    assert_allclose(fem.integrate(u, on=lambda x: x[0] < 0.5), [1 / 8, 1 / 4])


def test_an_integrand_sees_what_it_closes_over_now():
    mesh, state = fem.interval(2), {"k": 1.0}
    form = fem.dx(lambda x: state["k"] * x[0] ** 4, degree=1)
    for state["k"] in 1.0, 2.0:
        assert_allclose(fem.assemble(form, mesh=mesh), state["k"] * (0.25**4 + 0.75**4) / 2)


def test_interior_facets():
    mesh = fem.unit_square(2).with_groups(facets={"cut": [[1, 4], [7, 4]]})
    u = fem.interpolate(lambda x: x[1], fem.FunctionSpace(mesh))
    assert_allclose(fem.assemble(fem.ds(lambda u: u.value, on="cut"), u), 0.5)
    jumpy = fem.per_cell(mesh, np.arange(8))
    for form, name in [
        (fem.ds(lambda u, n: u.value * n[0], on="cut"), "n"),
        (fem.ds(lambda u: u.grad[0], on="cut"), "u.grad"),
        (fem.ds(lambda u, c: c * u.value, on="cut", c=jumpy), "c"),
    ]:
        with pytest.raises(fem.MeshError, match=f"where {name} differs"):
            fem.assemble(form, u)


@pytest.mark.parametrize(
    ("integrand", "message"),
    [
        (lambda u, v: u.grad * v.grad, "scalar"),
        (lambda u, v: u.value**2 * v.value, "linear in u"),
        (lambda u, v: jnp.abs(u.value) * v.value, "linear in u"),
        (lambda u, v: (u.value + 1) * v.value, "linear in u"),
        (lambda u, v: u.value, "linear in v"),
        (lambda u, v, alpha: alpha * u.value * v.value, r"3 field\(s\) \(u, v, alpha\)"),
        (lambda u, v, t: t * u.value * v.value, "solve_transient"),
        (lambda u, v: "one", "must be numbers"),
    ],
)
def test_bad_integrands(integrand, message):
    V = fem.FunctionSpace(fem.unit_square(1))
    with pytest.raises((ValueError, TypeError), match=message):
        fem.assemble(fem.dx(integrand), V, V)


def test_linear_integrands_are_recognised_through_jax_functions():
    V = fem.FunctionSpace(fem.unit_square(1))

    def integrand(u, v, x):
        flux = jax.grad(lambda g: g @ g / 2)(jnp.linalg.solve(jnp.eye(2), u.grad))
        return jnp.where(x[0] < 2, jnp.zeros(2).at[:].set(flux) @ v.grad, 0.0)

    assert_allclose(
        *(fem.assemble(a, V, V).todense() for a in (fem.dx(integrand), STIFFNESS)), atol=1e-14
    )


def test_a_function_follows_its_own_mesh_and_no_other():
    u = fem.per_cell(fem.interval(2), [1.0, 3.0])
    form, again = fem.dx(lambda c: c, c=u), fem.interval(2)
    assert_allclose(fem.assemble(form, mesh=again.with_points(2 * again.points)), 4)
    with pytest.raises(fem.MeshError, match="another mesh"):
        fem.assemble(form, mesh=fem.interval(3))
