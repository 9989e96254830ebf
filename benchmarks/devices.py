"""A gradient step on a sharded mesh, beside the same on one device. All the devices are CPUs.

    python benchmarks/devices.py [plans | processes]

`plans` compares what does not depend on the kind of device. `processes` times two processes with
one core each against one, which needs Linux.
"""

import json
import os
import socket
import subprocess
import sys
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np
from hlo import Program
from jax.experimental.multihost_utils import sync_global_devices

import jaxfem as fem

DIVISIONS = {"poisson": (32, 64), "elasticity": (18, 36)}
TIMED = {"poisson": 80, "elasticity": 54}  # About 500,000 unknowns.
TURNS = 5


def hooke(u, v, E):
    strain = (u.grad + u.grad.T) / 2
    return E * jnp.sum((strain + 0.75 * jnp.trace(strain) * jnp.eye(3)) * v.grad)


def gradient_step(problem, mesh):
    """The sum of u² with its gradient in each cell's coefficient, and the iterations of CG."""
    V = fem.FunctionSpace(mesh, shape=() if problem == "poisson" else (3,))
    options = {"solver": fem.CG(), "full_output": True}

    def loss(values):
        k = fem.per_cell(mesh, values)
        if problem == "poisson":
            u, info = fem.solve_poisson(V, k, 1.0, dirichlet=0.0, **options)
        else:
            weight = fem.dx(lambda v: -v.value[2])
            u, info = fem.solve(fem.dx(hooke, E=k), weight, V, dirichlet={"left": 0.0}, **options)
        return jnp.sum(u.values**2), info.iterations

    return jax.value_and_grad(loss, has_aux=True)


def coefficient(mesh):
    return np.exp(2.3 * np.sin(5 * mesh.centroids).prod(1))


def plans():
    jax.config.update("jax_num_cpu_devices", 16)
    print(
        "problem, divisions, devices: error of value and gradient, iterations, MB for each device"
    )
    for problem, sizes in DIVISIONS.items():
        for mesh in map(fem.unit_cube, sizes):
            k, one = coefficient(mesh), None
            for count in 1, 4, 16:
                step = gradient_step(problem, mesh.sharded(jax.devices()[:count]))
                program = Program(jax.jit(step).lower(k).compile())
                (value, iterations), gradient = jax.device_get(program.compiled(k))
                one = one or (value, gradient, iterations, program.memory())
                print(
                    f"{problem}, {round(len(mesh.points) ** (1 / 3)) - 1}, {count}: "
                    f"{abs(value / one[0] - 1):.0e} and "
                    f"{np.abs(gradient - one[1]).max() / np.abs(gradient).max():.0e}, "
                    f"{iterations} ({iterations / one[2]:.2f}), {program.memory() / 1e6:.0f} "
                    f"({count * program.memory() / one[3]:.2f} even shares), "
                    f"in an iteration {program.iteration()}",
                    flush=True,
                )


def worker(problem, address, count, rank):
    """Print the seconds and GB to plan and trace. Of two, the first also prints warm steps.

    They take turns: one step that it makes while the other sleeps, one that they share, and one
    that each makes for itself. The last shows what this machine can gain from a second core.
    """
    import resource

    if int(count) > 1:
        jax.distributed.initialize(address, int(count), int(rank), coordinator_bind_address=address)
    mesh = fem.unit_cube(TIMED[problem])
    k, start = coefficient(mesh), time.perf_counter()
    lowered = jax.jit(gradient_step(problem, mesh.sharded())).lower(k)
    planning = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    def seconds(step):
        sync_global_devices("turn")
        return timeit.timeit(lambda: jax.block_until_ready(step(k)), number=1)

    turns = []
    if int(count) > 1:
        whole = jax.jit(gradient_step(problem, mesh))
        steps = whole if rank == "0" else lambda k: None, lowered.compile(), whole
        turns = [list(map(seconds, steps)) for _ in range(1 + TURNS)][1:]
    print(json.dumps([planning, turns]))


def timed(problem, count):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, __file__, "worker", problem, address, str(count)]
    workers = [
        subprocess.Popen(["taskset", "-c", str(core), *command, str(rank)], stdout=subprocess.PIPE)
        for rank, core in enumerate(sorted(os.sched_getaffinity(0))[:count])
    ]
    try:
        outputs = [own.communicate(timeout=1800)[0] for own in workers]
    finally:
        for own in workers:
            own.kill()
    plannings, turns = zip(*(json.loads(output.splitlines()[-1]) for output in outputs))
    return np.max(plannings, axis=0), np.array(turns[0])


def processes():
    for problem in TIMED:
        (one, _), (two, turns) = timed(problem, 1), timed(problem, 2)
        ratios = np.percentile(turns[:, 0] / turns[:, 1], [50, 0, 100]).round(2)
        print(
            f"{problem}, alone and in two: planning {one[0]:.1f} and {two[0]:.1f} s, "
            f"{one[1]:.2f} and {two[1]:.2f} GB, a warm step {np.median(turns, 0)[:2].round(2)} s, "
            f"whose ratio is {ratios[0]} ({ratios[1]} to {ratios[2]}), "
            f"and {np.median(2 * turns[:, 0] / turns[:, 2]):.2f} for two that exchange nothing",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["worker"]:
        worker(*sys.argv[2:])
    else:
        for part in sys.argv[1:] or ["plans", "processes"]:
            {"plans": plans, "processes": processes}[part]()
