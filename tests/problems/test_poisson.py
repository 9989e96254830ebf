import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CELLS, assert_allclose, check_derivatives, curved, mixed, shared, unit

import jaxfem as fem

both_solvers = pytest.mark.parametrize("solver", [None, fem.CG()], ids=["dense", "cg"])


@both_solvers
def test_a2_projection(solver):
    parabola = lambda x: x[0] * (1 - x[0])
    project = lambda n, p: fem.project(
        parabola, fem.FunctionSpace(fem.interval(n), p), solver=solver
    )
    assert_allclose(project(2, 1).values, np.array([1, 7, 1]) / 24)
    assert_allclose(project(4, 1).values, np.array([1, 19, 25, 19, 1]) / 96)
    assert_allclose(project(2, 2)(0.3), 0.21)


@both_solvers
def test_a3_c13_irregular_numbering_and_an_unused_point(solver):
    mesh = fem.Mesh([1.5, 5.5, 4.2, 0.3, 2.2, 3.1, 9], [[2, 1], [4, 5], [0, 4], [3, 0], [5, 2]])
    u, x = (
        fem.solve_poisson(fem.FunctionSpace(mesh), f=2.0, dirichlet=0.0, solver=solver),
        mesh.points[:6, 0],
    )
    assert_allclose(fem.assemble(fem.dx(lambda: 1.0), mesh=mesh), 5.2)
    assert_allclose(u.values, (x - 0.3) * (5.5 - x), atol=1e-10)


@pytest.mark.parametrize(("degree", "solver"), [(1, None), (2, None), (2, fem.CG()), (3, fem.CG())])
def test_a8_patch_test(degree, solver):
    V, linear = fem.FunctionSpace(curved(mixed()), degree), lambda x: 1 + 2 * x[0] - x[1]
    u = fem.solve_poisson(V, dirichlet=linear, solver=solver)
    error = np.abs(u.values - linear(V.points.T)).max()
    assert error < 1e-9 if degree > 1 else error > 1e-6


@both_solvers
def test_a9_outflux_and_reaction(solver):
    V = fem.FunctionSpace(fem.interval(3))
    u = fem.solve_poisson(V, dirichlet={"left": 0.0}, outflux={"right": 2.0}, solver=solver)
    assert_allclose(u.values, -2 * V.points[:, 0])
    assert_allclose(fem.reaction(*fem.poisson_forms(1.0, 0.0, {"right": 2.0}), u, "left"), 2)
    assert_allclose(fem.flux(u, 3.0)(0.4), [6])


@both_solvers
def test_a10_a11_insulated_all_round(solver):
    V = fem.FunctionSpace(fem.unit_square(4 if solver is None else 8), 4)
    with pytest.raises(fem.SolveError, match="∫f = 1 but ∫h = 0"):
        fem.solve_poisson(V, f=1.0, solver=solver)
    for offset in 0, 0.02:
        u = fem.solve_poisson(V, f=lambda x, c=offset: jnp.cos(jnp.pi * x[0]) + c, solver=solver)
        assert_allclose(u.values, np.cos(np.pi * V.points[:, 0]) / np.pi**2, atol=1e-6)


@both_solvers
def test_a12_balance_and_least_energy(solver):
    V = fem.FunctionSpace(fem.unit_square(3), 2)
    data = {"alpha": 2.0, "f": 3.0, "outflux": {("top", "right"): 0.5, "right": 1.0}}
    a, L = fem.poisson_forms(**data)
    u = fem.solve_poisson(V, **data, dirichlet={"left": 0.0}, solver=solver)
    assert_allclose(fem.reaction(a, L, u, "left"), 1.5 - 3)
    energy = lambda w: fem.assemble(a / 2 - L, w, w)
    assert_allclose(energy(u), -fem.assemble(a, u, u) / 2)
    assert energy(u + fem.Function(V, 0.01 * V.points[:, 0])) > energy(u)


def test_a15_curved_edges_keep_the_rate():
    def rate(geometry):
        spaces = (fem.FunctionSpace(fem.disk(n, degree=geometry), 2) for n in (2, 4))
        solutions = (fem.solve_poisson(V, f=1.0, dirichlet=0.0) for V in spaces)
        return np.log2(np.divide(*(fem.errornorm(u, lambda x: (1 - x @ x) / 4) for u in solutions)))

    assert rate(2) > 3 and 1.8 < rate(1) < 2.2


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", CELLS)
def test_convergence_rates(cell, degree):
    exact = lambda x: jnp.sin(x.sum() + 0.3)

    def errors(n):
        V = fem.FunctionSpace(unit(cell, n), degree)
        u = fem.solve_poisson(
            V,
            f=lambda x: len(x) * exact(x),
            dirichlet=exact,
            solver=fem.CG(1e-13, preconditioner=None),
        )
        return jnp.array([fem.errornorm(u, exact, norm) for norm in ("L2", "H1")])

    coarse, fine = jax.jit(lambda: (errors(2), errors(4)))()
    assert_allclose(np.log2(coarse / fine), [degree + 1, degree], atol=0.25)


def test_b1_torsion():
    V = fem.FunctionSpace(fem.unit_square(12, "quad"), 5)
    assert_allclose(
        fem.integrate(fem.solve_poisson(V, f=1.0, dirichlet=0.0)), 0.0351442537387884, rtol=1e-8
    )


def test_b2_nafems_t4():
    V = fem.FunctionSpace(fem.rectangle(12, 20, upper=(0.6, 1)), 3)
    u = fem.solve_poisson(V, 52.0, dirichlet={"bottom": 100.0}, robin={("right", "top"): (750, 0)})
    assert_allclose(u([0.6, 0.2]), 18.25, atol=0.01)


@pytest.mark.parametrize(
    "name", ["model1_perm", "model2_layer01_tarbert_kx", "model2_layer85_upper_ness_kx"]
)
def test_b9_spe10_refined_twice(name):
    case = json.loads(shared("spe10/expected.json").read_text())[f"{name}.txt"]
    size = case["nx"] * case["dx_ft"], case["ny"] * case["dy_ft"]
    mesh = fem.rectangle(case["nx"], case["ny"], upper=size, cell="quad").refined(2)
    k = fem.per_cell(mesh, np.repeat(np.loadtxt(shared(f"spe10/{name}.txt")), 16))
    u = fem.solve_poisson(fem.FunctionSpace(mesh), k, dirichlet={"left": 1.0, "right": 0.0})
    power = fem.assemble(fem.poisson_forms(k)[0], u, u)
    assert_allclose(size[0] / size[1] * power, case["k_eff_x"]["2"], rtol=1e-7)


def test_c17_units_and_position_do_not_matter():
    grid = fem.unit_square(22)

    def centre(scale, shift):
        V = fem.FunctionSpace(fem.Mesh(grid.points * scale + shift, grid.cells))
        return (
            fem.solve_poisson(V, f=1.0, dirichlet=0.0)(np.array([0.4, 1 / 3]) * scale + shift)
            / scale**2
        )

    assert_allclose([centre(1e-9, 0), centre(1e9, 0), centre(1, 1e6)], centre(1, 0), rtol=1e-7)


def test_c18_a_floating_piece_is_named():
    V = fem.FunctionSpace(fem.Mesh([0, 1, 2, 5, 6], [[0, 1], [1, 2], [3, 4]]))
    held = {(lambda x: x[0] < 0.5): 0.0}
    with pytest.raises(fem.SolveError, match=r"floating piece.*\(5.5\).*cell 2"):
        fem.solve_poisson(V, dirichlet=held)
    with pytest.raises(fem.SolveError, match="floating piece"):
        fem.solve(*fem.poisson_forms(), V, dirichlet=held, solver=fem.CG())


def test_c19_nothing_left_to_solve():
    for mesh in fem.interval(1), fem.rectangle(500, 1):
        V = fem.FunctionSpace(mesh)
        u = fem.solve_poisson(V, f=1.0, dirichlet=lambda x: x[0])
        assert_allclose(u.values, V.points[:, 0])


def test_periodic_space():
    V = fem.FunctionSpace(
        fem.unit_square(8, "quad"), 4, periodic={"left": "right", "bottom": "top"}
    )
    exact = lambda x: jnp.sin(2 * jnp.pi * x[0] + 1) * jnp.cos(2 * jnp.pi * x[1] + 2)
    assert V.num_nodes == 32**2
    assert fem.errornorm(fem.solve_poisson(V, f=lambda x: 8 * jnp.pi**2 * exact(x)), exact) < 1e-5


def test_crouzeix_raviart_from_outside():
    family = lambda cell, degree: fem.FiniteElement(cell, 1, [[0.5, 0], [0.5, 0.5], [0, 0.5]])
    spaces = [fem.FunctionSpace(fem.unit_square(n), family=family) for n in (8, 16)]
    exact = lambda x: jnp.sin(x.sum())
    solutions = [fem.solve_poisson(V, f=lambda x: 2 * exact(x), dirichlet=exact) for V in spaces]
    errors = [fem.errornorm(u, exact) for u in solutions]
    assert spaces[0].num_nodes == 3 * 64 + 16
    assert_allclose(np.log2(errors[0] / errors[1]), 2, atol=0.15)


def test_dirichlet_on_a_point_group():
    mesh = fem.unit_square(2).with_groups(points={"side": [0, 3, 6], "corner": [8]})
    u = fem.solve_poisson(fem.FunctionSpace(mesh, 2), dirichlet={"side": 0.0, "corner": 1.0})
    assert_allclose(u([[0, 0.25], [0, 0.6], [1, 1]]), [0, 0, 1], atol=1e-14)


@pytest.mark.parametrize("rings", [2, 7])
def test_derivatives_with_respect_to_everything(rings):
    mesh = fem.disk(rings, degree=2).with_groups(facets={"right": lambda x: x[0] > 0.8})
    upper, lower = (lambda x: x[1] > 0.1), (lambda x: x[1] < -0.1)

    def loss(p):
        V = fem.FunctionSpace(mesh.with_points(mesh.points * (1 + p[0] * mesh.points[:, ::-1])), 2)
        alpha = jnp.array([[p[1], p[2]], [p[2], 1.0]])
        conditions = {
            "outflux": {upper: p[4]},
            "robin": {lower: (p[5], p[6])},
            "dirichlet": {"right": p[7]},
        }
        return jnp.sum(fem.solve_poisson(V, alpha, p[3], **conditions).values ** 2)

    check_derivatives(loss, [0.1, 2, 0.3, 1, 0.5, 3, 0.7, 0.2])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"alpha": np.array([[1.0, 2], [2, 1]])}, fem.SolveError, "positive definite"),
        ({"alpha": np.ones(2)}, ValueError, "2 × 2"),
        ({"alpha": lambda x: x[0] - 0.5}, fem.SolveError, r"alpha.*in cell 0"),
        ({"f": np.nan}, fem.SolveError, "f must be finite"),
        ({"dirichlet": np.inf}, fem.SolveError, "not finite"),
        ({"dirichlet": (0, 0)}, ValueError, "2 entries"),
        ({"robin": {"top": (-1, 0)}}, fem.SolveError, "h must be"),
        ({"robin": {"top": 1}}, ValueError, "pair"),
        ({"robin": {"top": (0, 0)}, "dirichlet": None}, fem.SolveError, "singular"),
        ({"solver": fem.CG}, TypeError, "solver must be"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        fem.solve_poisson(fem.FunctionSpace(fem.unit_square(2)), **{"dirichlet": 0.0} | arguments)
