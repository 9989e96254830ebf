"""Aristoff and Bangerth's benchmark: 64 conductivities from 169 readings, with error bars.

    python examples/aristoff_bangerth.py [MEASUREMENTS] [--quick]

MEASUREMENTS is a text file of the 169 published values, or JSON with a list "measurements".
Without it the readings are made here, on a finer mesh and with noise.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
paths = [Path(word) for word in sys.argv[1:] if word != "--quick"]
noise, prior_std = 0.05, 2.0
sensors = (np.indices((13, 13)).reshape(2, -1).T + 1) / 14
truth = np.ones((8, 8))
truth[1:3, 1:3], truth[5:7, 5:7] = 0.1, 10.0


def forward(theta, V):
    column, row = np.floor(8 * V.mesh.centroids).astype(int).T
    alpha = fem.per_cell(V.mesh, theta[column + 8 * row])
    return fem.solve_poisson(V, alpha, f=10.0, dirichlet=0.0)(sensors)


V = fem.FunctionSpace(fem.unit_square(16 if quick else 32, "quad"))
if paths and paths[0].suffix == ".json":
    readings = np.array(json.loads(paths[0].read_text())["measurements"])
elif paths:
    readings = np.loadtxt(paths[0]).ravel()
else:
    clean = forward(truth.ravel(), fem.FunctionSpace(V.mesh.refined(), 2))
    readings = clean + 0.2 * noise * np.random.default_rng(0).standard_normal(169)


def predict(log_theta):
    return forward(jnp.exp(log_theta), V)


def loss(log_theta):
    """The benchmark's negative log posterior, which is a density in θ."""
    misfit = jnp.sum(((predict(log_theta) - readings) / noise) ** 2)
    return (misfit + jnp.sum((log_theta / prior_std) ** 2)) / 2


start = jnp.zeros(64)
result = fem.fit(loss, start, steps=1000)
std = fem.laplace_posterior(predict, result.params, noise=noise, prior_precision=prior_std**-2).std
covered = np.sum(np.abs(result.params - np.log(truth.ravel())) < 2 * std)
best = np.exp(result.params).reshape(8, 8)
print(f"θ in the poor patch: {np.exp(np.log(best[1:3, 1:3]).mean()):.3f} (true 0.1)")
print(f"θ in the good patch: {np.exp(np.log(best[5:7, 5:7]).mean()):.1f} (true 10)")
print(f"{covered} of the 64 true values lie within two standard deviations")

grid = fem.unit_square(8, "quad")
figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
for ax, title, values in zip(axes, ("True ln θ", "Best fit"), (np.log(truth), result.params)):
    fem.plot.function(fem.per_cell(grid, values.ravel()), ax, vmin=-2.5, vmax=2.5).set_title(title)
fem.plot.function(fem.per_cell(grid, std), axes[2], cmap="magma").set_title("Standard deviation")
figure.savefig("aristoff_bangerth.png", dpi=80)
