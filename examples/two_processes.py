"""Fit the conductivity of a buried block, on one mesh that two processes share.

    python examples/two_processes.py

That starts both on this machine. Under Slurm, `srun` starts one for each task instead.
"""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfem as fem

if "--worker" in sys.argv:
    address, rank = sys.argv[-2], int(sys.argv[-1])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
elif "SLURM_PROCID" in os.environ:
    jax.distributed.initialize()
else:
    with socket.create_server(("127.0.0.1", 0)) as free:
        command = [sys.executable, *sys.argv, "--worker", f"127.0.0.1:{free.getsockname()[1]}"]
    workers = [subprocess.Popen([*command, rank]) for rank in "01"]
    sys.exit(max(abs(worker.wait()) for worker in workers))

jax.config.update("jax_enable_x64", True)
mesh = fem.unit_cube(8 if "--quick" in sys.argv else 16)
mesh = mesh.sharded()  # The only line that a program for one device lacks.
V, buried = fem.FunctionSpace(mesh), (np.abs(mesh.centroids - 0.5) < 0.25).all(1)
sensors = np.array([[x, y, 1.0] for x in (0.3, 0.5, 0.7) for y in (0.3, 0.5, 0.7)])


@jax.jit
def temperature(log_alpha):
    alpha = fem.per_cell(mesh, jnp.exp(jnp.where(buried, *log_alpha)))
    return fem.solve_poisson(V, alpha, f=1.0, dirichlet={"front": 0.0})


readings = temperature(np.log([5.0, 0.5]))(sensors)
misfit = lambda log_alpha: jnp.sum((temperature(log_alpha)(sensors) - readings) ** 2)
result = fem.fit(misfit, np.zeros(2), progress=False)
u = temperature(result.params)
fem.write("two_processes.vtu", temperature=u)

if jax.process_index() == 0:
    block, ground = np.exp(result.params)
    print(f"{mesh.num_cells} cells in {jax.process_count()} processes")
    print(f"α = {block:.3f} in the block (true 5), and {ground:.3f} around it (true 0.5)")
    ax = fem.plot.function(u, slice=([0.5, 0.5, 0.5], [0, 1, 0]), cmap="inferno")
    ax.set_title("Temperature through the block")
    ax.figure.savefig("two_processes.png", dpi=90)
    print("saved two_processes.png and two_processes.vtu")
