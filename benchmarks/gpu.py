"""The gradient step through XLA's GPU compiler, for an H100 that need not be there. Nothing runs.

It needs CUDA's `ptxas`, and jax-cuda13-plugin and jax-cuda13-pjrt at JAX's own version.

    python benchmarks/gpu.py [DIVISIONS] [--direct]
"""

import argparse
import json
import re
import time

import jax
import jax.numpy as jnp
from jax.experimental.topologies import get_topology_desc

import jaxfem as fem

ITERATIONS = 17  # In each solve by CG, as on a CPU.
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


def absent_gpu():
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # This loads the plug-in.
    limits = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 }'
    )
    topology = get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.NamedSharding(jax.sharding.Mesh(topology.devices, ["gpu"]), jax.P())


def count_launches(hlo, iterations):
    """Kernels, library calls and copies in one run, by the costlier side of every branch.

    A loop of unknown length runs once if it holds another such, and `iterations` times if not.
    """
    computations = {}
    for line in hlo.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            lines = computations["entry" if header[1] else header[2]] = []
        elif computations:
            lines.append(line)

    def called(line):
        lists = re.findall(r"(?:body|to_apply|_computations?)=(\{.*?\}|\S+)", line)
        return re.findall(r"%([\w.\-]+)", " ".join(lists))

    def callers(name):
        return [x for x in computations[name] if re.search(r" (while|conditional|call)\(", x)]

    def is_open(line):
        return " while(" in line and "known_trip_count" not in line

    def holds_open(line):
        return any(is_open(x) or holds_open(x) for name in called(line) for x in callers(name))

    def trips(line):
        if known := re.search(r"known_trip_count\D+(\d+)", line):
            return int(known[1])
        return iterations if is_open(line) and not holds_open(line) else 1

    def launches(name):
        own = sum(bool(re.search(r" (fusion|custom-call|copy)\(", x)) for x in computations[name])
        return own + sum(trips(x) * max(map(launches, called(x))) for x in callers(name))

    return launches("entry")


def measure(divisions, direct):
    sharding, V = absent_gpu(), fem.FunctionSpace(fem.unit_square(divisions))

    def loss(alpha):
        solver = fem.Direct() if direct else None
        u = fem.solve_poisson(V, fem.per_cell(V.mesh, alpha), 1.0, dirichlet=0.0, solver=solver)
        return jnp.sum(u.values**2)

    alpha = jax.ShapeDtypeStruct([V.mesh.num_cells], float, sharding=sharding)
    lowered, start = jax.jit(jax.value_and_grad(loss)).lower(alpha), time.process_time()
    program = lowered.compile()
    return {
        "seconds": round(time.process_time() - start, 1),
        "launches": count_launches(program.as_text(), 1 if direct else ITERATIONS),
        "gigabytes": round(program.memory_analysis().temp_size_in_bytes / 1e9, 2),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("divisions", nargs="?", type=int, default=1000)
    parser.add_argument("--direct", action="store_true")
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(**vars(parser.parse_args()))))
