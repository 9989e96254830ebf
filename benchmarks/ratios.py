"""Costs as ratios within one run, and iteration counts.

python benchmarks/ratios.py [derivatives] [float32] [iterations] [elasticity] [transient]
                            [slender] [files] [startup] [scaling] [stokes] [sharing]
                            [--spe10 FOLDER]
"""

import argparse
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import meshio
import numpy as np
from gradient_step import conductivity
from jobs import wavy
from jobs_jaxfem import stirred_flow
from meshes import gmsh_file, unit_mesh
from ours import Problem, elastic_energy, iterations
from racing import in_turns, peak_gigabytes

import jaxfem as fem


def benchmark_problem(dim, divisions, **options):
    problem = Problem(*unit_mesh(dim, divisions), **options)
    return problem, conductivity(problem.mesh.centroids, 0)


def derivatives():
    problem, alpha = benchmark_problem(2, 430)
    work = {
        "forward solve": problem.loss,
        "value and gradient": jax.value_and_grad(problem.loss),
        "Hessian-vector product": lambda a: jax.jvp(jax.grad(problem.loss), (a,), (a**2,)),
        "16 sources": lambda a: jax.vmap(lambda f: problem.loss(a, f=f))(jnp.arange(1.0, 17)),
    }
    times = in_turns([functools.partial(jax.jit(f), alpha) for f in work.values()])
    for name, seconds in zip(work, times):
        print(f"{name}: {seconds / times[0]:.1f} forward solves")


def scaling():
    pairs = [benchmark_problem(2, divisions) for divisions in (430, 1360)]
    steps = [functools.partial(jax.jit(jax.value_and_grad(p.loss)), alpha) for p, alpha in pairs]
    times = np.median([in_turns(steps, 1) for _ in range(5)], axis=0)
    small, large = times / [len(problem.mesh.points) for problem, _ in pairs]
    print(f"ten times the 2D mesh: {large / small:.2f} times the time for each unknown")


def float32():
    for case in (2, 430), (3, 52):
        problem, alpha = benchmark_problem(*case)
        step = lambda p=problem, a=alpha: jax.jit(
            jax.value_and_grad(lambda a: p.loss(a, solver=None))
        )(a)
        exact = [np.asarray(x) for x in step()]
        with jax.enable_x64(False):
            errors = [
                np.linalg.norm(np.asarray(x) - y) / np.linalg.norm(y) for x, y in zip(step(), exact)
            ]
        print(f"{case[0]}D: float32 errors: {errors[0]:.1e} in J, {errors[1]:.1e} in the gradient")


def slender():
    """Cantilevers of about 100,000 cells under their own weight, with the default solver."""
    meshes = {
        "2D, 10:1": fem.rectangle(700, 70, upper=(10, 1)),
        "2D, 50:1": fem.rectangle(1600, 32, upper=(50, 1)),
        "3D, 20:1": fem.box(120, 12, 12, upper=(20, 1, 1)),
    }
    for name, mesh in meshes.items():

        def sag(stiffness, mesh=mesh):
            a, L = fem.dx(elastic_energy, alpha=stiffness), fem.dx(lambda v: 1e4 * v.value[1])
            V = fem.FunctionSpace(mesh, 1, (mesh.dim,))
            return fem.solve(a, L, V, dirichlet={"left": 0.0}).values[-1, 1]

        results = []
        for x64 in False, True:
            with jax.enable_x64(x64):
                step = functools.partial(jax.jit(jax.value_and_grad(sag)), 8e10)
                results.append((in_turns([step], 1)[0], np.array(step(), float)))
        (seconds, found), (reference, exact) = results
        value, slope = abs(found / exact - 1)
        print(
            f"{name}: float32 errors: {value:.0e} in the sag, {slope:.0e} in its derivative, "
            f"in {seconds / reference:.1f} times the time of float64"
        )


def iteration_counts():
    def count(name, V, alpha=1.0, f=1.0, dirichlet=0.0):
        solve = functools.partial(fem.solve_poisson, V, alpha, f, dirichlet=dirichlet)
        print(f"{name}, {V.num_dofs} unknowns: {iterations(solve)} iterations", flush=True)

    for case in (2, 430), (3, 52):
        problem, alpha = benchmark_problem(*case)
        count(f"{case[0]}D benchmark", problem.V, fem.per_cell(problem.mesh, alpha))
    for degree in 2, 3, 4:
        for n in 16, 64, 128:
            count(f"degree {degree}", fem.FunctionSpace(fem.unit_square(n), degree))
    for cell, degree in ("triangle", 1), ("quad", 1), ("quad", 2):
        mesh = fem.rectangle(100, 100, upper=(1000, 1), cell=cell)
        count(f"1000:1 {cell}, degree {degree}", fem.FunctionSpace(mesh, degree))
    for path in sorted(args.spe10.glob("model*.txt")) if args.spe10 else ():
        case = json.loads((args.spe10 / "expected.json").read_text())[path.name]
        size = case["nx"] * case["dx_ft"], case["ny"] * case["dy_ft"]
        mesh = fem.rectangle(case["nx"], case["ny"], upper=size, cell="quad").refined(2)
        alpha = fem.per_cell(mesh, np.repeat(np.loadtxt(path), 16))
        count(path.stem, fem.FunctionSpace(mesh), alpha, 0.0, {"left": 1.0, "right": 0.0})


def elasticity():
    for divisions in 18, 43:
        problem, alpha = benchmark_problem(3, divisions, elastic=True)
        count = iterations(functools.partial(problem.solve, alpha))
        print(f"3D elasticity, {problem.V.num_dofs} unknowns: {count} iterations")


def stokes():
    """The flow of `jobs.py`, forward only. Run alone, its peak memory is the first mesh's."""
    for n in 28, 18, 12:
        V = fem.FunctionSpace(fem.unit_cube(n), 2, (3,))
        viscosity = fem.per_cell(V.mesh, wavy(V.mesh.centroids, 0))
        (u, p), info = stirred_flow(V, viscosity)
        count = u.values.size + p.values.size
        print(f"3D Stokes, {count} values: {info}, {peak_gigabytes():.1f} GB", flush=True)


def transient():
    V = fem.FunctionSpace(fem.unit_square(100))
    m, u0 = fem.dx(lambda u, v: u.value * v.value), fem.interpolate(1.0, V)

    def memory(steps):
        def loss(values):
            F = fem.poisson_forms(fem.per_cell(V.mesh, values))[0]
            times, observe = np.linspace(0, 0.1, steps + 1), lambda u: u([0.5, 0.5])
            return fem.solve_transient(m, F, u0, times, dirichlet=0.0, observe=observe).sum()

        program = jax.jit(jax.grad(loss)).lower(np.ones(V.mesh.num_cells)).compile()
        return program.memory_analysis().temp_size_in_bytes

    print(f"gradient through 1,000 steps: {memory(1000) / memory(100):.2f} times the memory of 100")


def files():
    for version, binary, divisions in itertools.product((4.1, 2.2), (False, True), (208, 658)):
        path = gmsh_file(divisions, version, binary)
        read = functools.partial(fem.read_mesh, path)
        bare = lambda path=path: meshio.gmsh.read(path).points
        space = lambda read=read: fem.FunctionSpace(read(), 2)
        ours, theirs, whole = in_turns([read, bare, space], 5 if binary and version > 4 else 1)
        tracemalloc.start()
        cells = space().mesh.num_cells
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{version} {'binary' if binary else 'text'}, {cells} cells: {ours / theirs:.2f} times "
            f"meshio; with P2, {1e6 * whole / cells:.1f} µs and {peak / cells:.0f} bytes a cell"
        )
    with tempfile.TemporaryDirectory() as folder:
        decks = [deck_of_sets(Path(folder, f"{n}.inp"), n) for n in (2000, 20_000)]
        few, many = in_turns([functools.partial(fem.read_mesh, deck) for deck in decks], 2)
    print(f"ten times the cells, each with sets of its own: {many / few:.1f} times as long")


def deck_of_sets(path, count):
    """A row of quads, each with a block, a set and a surface."""
    lines = ["*Node", *(f"{k + 1}, {k // 2}, {k % 2}" for k in range(2 * count + 2))]
    for k in range(1, count + 1):
        lines += [f"*Element, type=CPS4, elset=cell{k}"]
        lines += [f"{k}, {2 * k - 1}, {2 * k + 1}, {2 * k + 2}, {2 * k}"]
        lines += [f"*Surface, name=floor{k}", f"{k}, S1"]
    path.write_text("\n".join(lines))
    return path


def startup():
    solve = (
        "import jaxfem as fem; V = fem.FunctionSpace(fem.unit_square(8));"
        "fem.solve_poisson(V, f=1.0, dirichlet=0.0)"
    )
    study = """
import jax.numpy as jnp, jaxfem as fem
exact = lambda x: jnp.sin(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])
for n in 3, 6, 12, 24, 48:
    V = fem.FunctionSpace(fem.unit_square(n))
    u = fem.solve_poisson(V, f=lambda x: 2 * jnp.pi**2 * exact(x), dirichlet=0.0)
    assert fem.errornorm(u, exact) < 1.5 / n**2
"""
    run = lambda code, **env: (
        lambda: subprocess.check_call([sys.executable, "-c", code], env=os.environ | env)
    )
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        times = in_turns([run("import jax"), run(solve), run(solve, **cache), run(study)], 4)
        print(f"import and a first solve: {times[1] / times[0]:.1f} times `import jax`")
        print(f"the same with the persistent cache: {times[2] / times[0]:.1f}")
        print(f"a study on five meshes: {times[3] / times[0]:.1f}")
        step = (
            f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r});"
            "import ours, meshes, numpy; x, c = meshes.unit_mesh(2, 430);"
            "ours.jaxfem_step(x, c, 1, False, 1)(numpy.ones(len(c)))"
        )
        first, second = (timeit.timeit(run(step, **cache), number=1) for _ in "12")
        print(f"cold 2D step with the cache filled: {second / first:.2f} of the time with it empty")


def sharing():
    """The compiling of a plain `grad` on a second mesh, beside that on the first."""
    seconds = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, time, **_: seconds.append(time * name.endswith("backend_compile_duration"))
    )

    def compiling(n, solve):
        mesh = fem.unit_square(n)
        seconds.clear()
        jax.grad(lambda k: solve(mesh, fem.per_cell(mesh, k)))(np.ones(mesh.num_cells))
        return sum(seconds)

    def poisson(mesh, k):
        return fem.integrate(fem.solve_poisson(fem.FunctionSpace(mesh), k, 1.0, dirichlet=0.0))

    def flow(mesh, k):
        return fem.integrate(stirred_flow(fem.FunctionSpace(mesh, 2, (2,)), k)[0][0])[1]

    def newton(mesh, k):
        F = fem.dx(lambda u, v, k: k * jnp.exp(u.value) * u.grad @ v.grad - v.value, k=k)
        guess = fem.interpolate(0.0, fem.FunctionSpace(mesh))
        return fem.integrate(fem.solve_nonlinear(F, guess, dirichlet=0.0))

    def cooling(mesh, k):
        u0, mass = fem.interpolate(1.0, fem.FunctionSpace(mesh)), lambda u, v: u.value * v.value
        F, times = fem.poisson_forms(k, 0.0)[0], np.linspace(0, 0.1, 21)
        return fem.solve_transient(fem.dx(mass), F, u0, times, dirichlet=0.0)[-1].sum()

    for n, solve in (32, poisson), (120, poisson), (20, flow), (36, newton), (40, cooling):
        first, second = (compiling(own, solve) for own in (n, round(1.06 * n)))
        print(f"{solve.__name__}, {n}²: {first:.1f} s, then {second / first:.2f} of that")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    every = derivatives, scaling, float32, slender, elasticity, stokes, transient, files, startup
    parts = {f.__name__: f for f in every}
    parts |= {"iterations": iteration_counts, "sharing": sharing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--spe10", type=Path, help="a folder with the SPE10 fields")
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name]()
