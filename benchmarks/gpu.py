"""The gradient step through XLA's GPU compiler, for an H100 that need not be there. Nothing runs.

It needs CUDA's `ptxas`, and jax-cuda13-plugin and jax-cuda13-pjrt at JAX's own version.

    python benchmarks/gpu.py [DIVISIONS] [--direct]
    python benchmarks/gpu.py DIVISIONS --sharded {poisson,elasticity} [--devices 8]
"""

import argparse
import json
import time
from unittest import mock

import jax
import jax.numpy as jnp
from devices import coefficient, gradient_step
from hlo import Program
from jax.experimental.topologies import get_topology_desc

import jaxfem as fem
from jaxfem.core import Placed

ITERATIONS = 17  # In each solve by CG, as on a CPU.
SPLIT_ITERATIONS = 28
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def absent_gpus(count):
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # This loads the plug-in.
    limits = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 }'
    )
    return get_topology_desc(platform="cuda", target_config=target, topology=f"1x1x{count}").devices


def lower_sharded(step, argument):
    """No array can be put on these devices, so the plans' arrays are made arguments of the step."""
    plans = {}

    def describe(placed, traced):
        dtype = jax.dtypes.canonicalize_dtype(placed.parts.dtype)
        plans[placed] = jax.ShapeDtypeStruct(placed.shape, dtype, sharding=placed.sharding)
        return jnp.zeros(placed.shape, dtype)

    def with_plans(x, arrays):
        given = dict(zip(plans, arrays))
        with mock.patch.object(Placed, "read", lambda placed, traced: given[placed]):
            return step(x)

    with mock.patch.object(Placed, "read", describe):
        jax.eval_shape(lambda x: step(x), argument)
    whole = jax.NamedSharding(next(iter(plans)).sharding.mesh, jax.P())
    argument = jax.ShapeDtypeStruct(argument.shape, argument.dtype, sharding=whole)
    return jax.jit(with_plans, keep_unused=True).lower(argument, list(plans.values()))


def measure_sharded(divisions, problem, count):
    mesh = fem.unit_cube(divisions).sharded(absent_gpus(count))
    lowered = lower_sharded(gradient_step(problem, mesh), coefficient(mesh))
    start, program = time.process_time(), Program(lowered.compile())
    return {
        "seconds": round(time.process_time() - start, 1),
        "launches": program.launches(SPLIT_ITERATIONS),
        "gigabytes": round(program.memory() / 1e9, 3),
        "iteration": program.iteration(),
    }


def measure(divisions, direct):
    sharding = jax.NamedSharding(jax.sharding.Mesh(absent_gpus(1), ["gpu"]), jax.P())
    V = fem.FunctionSpace(fem.unit_square(divisions))

    def loss(alpha):
        solver = fem.Direct() if direct else None
        u = fem.solve_poisson(V, fem.per_cell(V.mesh, alpha), 1.0, dirichlet=0.0, solver=solver)
        return jnp.sum(u.values**2)

    alpha = jax.ShapeDtypeStruct([V.mesh.num_cells], float, sharding=sharding)
    lowered, start = jax.jit(jax.value_and_grad(loss)).lower(alpha), time.process_time()
    program = lowered.compile()
    return {
        "seconds": round(time.process_time() - start, 1),
        "launches": Program(program).launches(1 if direct else ITERATIONS),
        "gigabytes": round(program.memory_analysis().temp_size_in_bytes / 1e9, 2),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("divisions", nargs="?", type=int, default=1000)
    parser.add_argument("--direct", action="store_true")
    parser.add_argument("--sharded", choices=["poisson", "elasticity"], help="on the unit cube")
    parser.add_argument("--devices", type=int, default=8)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.sharded:
        print(json.dumps(measure_sharded(given.divisions, given.sharded, given.devices)))
    else:
        print(json.dumps(measure(given.divisions, given.direct)))
