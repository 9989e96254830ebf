"""One mesh over several devices. `sharded_cases.py` has the programs."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from sharded_cases import CASES, compare, shuffled

import jaxfem as fem


@pytest.mark.parametrize("name", CASES)
def test_results_and_derivatives_are_those_of_one_device(name):
    compare(name, 1e-6)


def test_in_float32(float32):
    compare("elasticity", 2e-3)


def test_no_device_holds_or_exchanges_whole_vectors_in_a_solve(monkeypatch):
    """With points in a random order, so that the user's numbering cannot help."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.delitem(sys.modules, "hlo", raising=False)
    from hlo import Program

    mesh = shuffled(fem.unit_square(200)).sharded()
    V = fem.FunctionSpace(mesh)
    solve = lambda k: fem.solve_poisson(V, fem.per_cell(mesh, k), 1.0, dirichlet=0.0)
    program = Program(jax.jit(solve).lower(np.ones(mesh.num_cells)).compile())
    assert 8 * 200 < program.iteration()["bytes"] < 8 * V.num_nodes / 8
    assert program.constants() < 8 * mesh.num_cells * 2


def test_new_numbers_compile_nothing(compilations):
    mesh = fem.unit_square(4).sharded()
    u = fem.interpolate(1.0, fem.FunctionSpace(mesh))
    total = lambda k: fem.assemble(fem.dx(lambda u, k: k * u.value, k=fem.per_cell(mesh, k)), u)
    assert np.isclose(total(np.full(32, 2.0)), 2)
    before = len(compilations)
    assert np.isclose(total(np.full(32, 3.0)), 3) and len(compilations) == before


def test_one_mesh_serves_both_precisions():
    mesh = fem.rectangle(3, 3, (1e6, 0), (1e6 + 1, 1)).sharded()
    for x64 in True, False, True:
        with jax.enable_x64(x64):
            area = jax.jit(lambda: fem.assemble(fem.dx(lambda: 1.0), mesh=mesh))()
            assert area.dtype == jnp.ones(1).dtype and abs(area - 1) < (1e-9 if x64 else 1e-6)


def test_it_stays_sharded_and_is_otherwise_the_same_mesh():
    plain = fem.unit_square(2)
    mesh = plain.sharded()
    assert mesh.points is plain.points and not jax.tree.leaves(mesh)
    later = mesh.refined(), mesh.with_points(2 * mesh.points), mesh.with_groups(cells={"a": [0]})
    for other in mesh, *later, pickle.loads(pickle.dumps(mesh)):
        assert "on 2 device(s)" in repr(other)
    assert repr(mesh.sharded(jax.devices()[:1])) == repr(plain)


def test_under_a_users_own_mesh_of_devices():
    mesh = fem.unit_square(2).sharded()
    area = lambda: fem.assemble(fem.dx(lambda: 1.0), mesh=mesh)
    with jax.set_mesh(jax.sharding.Mesh(jax.devices(), ["own"])):
        assert np.isclose(area(), 1)
    explicit = jax.make_mesh([2], ["own"], axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(explicit), pytest.raises(ValueError, match="with the explicit axes"):
        area()


def test_one_other_device_gets_all_the_work():
    mesh = fem.unit_square(2).sharded(jax.devices()[1:])
    area = fem.assemble(fem.dx(lambda: 1.0), mesh=mesh)
    assert np.isclose(area, 1) and area.devices() == {jax.devices()[1]}


def test_an_inverted_cell_on_one_device_is_nan_on_all():
    mesh = fem.unit_square(3).sharded()
    area = jax.jit(lambda x: fem.assemble(fem.dx(lambda: 1.0), mesh=mesh.with_points(x)))
    folded = mesh.points.copy()
    folded[-1] = 0.5
    assert np.isclose(area(2 * mesh.points), 4)
    assert all(np.isnan(own.data) for own in area(folded).addressable_shards)


@pytest.mark.parametrize(
    ("devices", "error", "words"),
    [
        (2, TypeError, "a list of JAX's"),
        ([], TypeError, "a list of JAX's"),
        ("cpu", TypeError, "a list of JAX's"),
        (lambda: jax.devices()[:1] * 2, ValueError, "must all differ"),
    ],
)
def test_bad_devices_are_refused(devices, error, words):
    with pytest.raises(error, match=words):
        fem.interval(4).sharded(devices() if callable(devices) else devices)
