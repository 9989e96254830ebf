"""Spread a fit with many experiments over two processes, with JAX's own runtime.

    python examples/two_processes.py

It starts both workers on this machine. On a cluster, run `worker` once on each host instead.
"""

import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

import jaxfem as fem

jax.config.update("jax_enable_x64", True)


def fit_conductivities():
    """Each device takes its share of eight experiments. Only the loss and its gradient travel."""
    mesh = fem.unit_square(12)
    V, sensors = fem.FunctionSpace(mesh), mesh.centroids[::7]

    def predict(log_alpha, wave):
        alpha = lambda x: jnp.exp(jnp.where(x[0] < 0.5, *log_alpha))
        f = lambda x: jnp.sin(wave * x[0] + x[1])
        return fem.solve_poisson(V, alpha, f, dirichlet=0.0)(sensors)

    waves = np.arange(1.0, 9)
    readings = np.asarray(jax.jit(jax.vmap(predict, (None, 0)))(np.log([2.0, 0.5]), waves))

    def share(log_alpha, waves, readings):
        errors = jax.vmap(predict, (None, 0))(log_alpha, waves) - readings
        return jax.lax.psum(jnp.sum(errors**2), "experiments")

    devices = jax.sharding.Mesh(jax.devices(), ("experiments",))
    split = P("experiments")
    total = jax.shard_map(share, mesh=devices, in_specs=(P(), split, split), out_specs=P())
    result = fem.fit(lambda m: total(m, waves, readings), np.zeros(2), progress=False)
    return np.exp(result.params).tolist()


def worker(address, rank):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    print(json.dumps(fit_conductivities()))


if len(sys.argv) == 3:
    worker(sys.argv[1], int(sys.argv[2]))
else:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    commands = [[sys.executable, __file__, address, str(rank)] for rank in range(2)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        alone = fit_conductivities()
        outputs = [process.communicate(timeout=600)[0] for process in workers]
    finally:
        for process in workers:
            process.kill()
    together = [json.loads(output.splitlines()[-1]) for output in outputs]
    print(f"one process:   α = {np.round(alone, 8)} (true [2, 0.5])")
    print(f"two processes: α = {np.round(together[0], 8)}")
