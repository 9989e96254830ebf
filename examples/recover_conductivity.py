"""Recover a hidden conductivity from noisy temperature readings.

    python examples/recover_conductivity.py [MESH] [--quick]

The boundary is held cold while six heaters are switched on in turn.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
paths = [word for word in sys.argv[1:] if word != "--quick"]
mesh = fem.read_mesh(paths[0] if paths else Path(__file__).with_name("plate.msh"))
if mesh.dim != 2:
    sys.exit("This example needs a mesh in 2D.")
while mesh.num_cells < 1000:
    mesh = mesh.refined()
V = fem.FunctionSpace(mesh)
corner, size = mesh.points.min(0), np.ptp(mesh.points, axis=0)


def bump(x, centre, width):
    return jnp.exp(-jnp.sum(((x - centre) / (width * size.min())) ** 2))


def true_log_alpha(x):
    good, poor = corner + size * np.array([[0.27, 0.66], [0.62, 0.3]])
    return 1.2 * bump(x, good, 0.2) - 1.0 * bump(x, poor, 0.18)


def spread_out(count):
    """Cell centroids, each as far as possible from the boundary and from those before it."""
    ends = mesh.with_groups(facets={"all": fem.BOUNDARY}).facet_groups["all"]
    distance = 2 * KDTree(mesh.points[ends[:, 0]]).query(mesh.centroids)[0]
    chosen = []
    for _ in range(count):
        chosen.append(mesh.centroids[distance.argmax()])
        distance = np.minimum(distance, np.linalg.norm(mesh.centroids - chosen[-1], axis=1))
    return np.array(chosen)


heaters, sensors = spread_out(6), spread_out(150)


def temperature(space, log_alpha, heater):
    alpha = fem.Function(log_alpha.space, jnp.exp(log_alpha.values))
    return fem.solve_poisson(space, alpha, lambda x: bump(x, heater, 0.3), dirichlet=0.0)


def predict(space, log_alpha):
    return jax.vmap(lambda heater: temperature(space, log_alpha, heater)(sensors))(heaters)


fine = fem.FunctionSpace(mesh.refined())
clean = predict(fine, fem.interpolate(true_log_alpha, fine))
noise = 0.005 * clean.max()
readings = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


@jax.jit
def misfit(log_alpha):
    return jnp.mean(((predict(V, log_alpha) - readings) / noise) ** 2)


def loss(log_alpha):
    return misfit(log_alpha) + 0.02 * fem.tikhonov(log_alpha)


start, truth = fem.interpolate(0.0, V), fem.interpolate(true_log_alpha, V)
result = fem.fit(loss, start, steps=25 if quick else 100)

errors = [fem.errornorm(m, truth) / fem.errornorm(start, truth) for m in (start, result.params)]
print(
    f"misfit, in units of the noise: {misfit(start):.1f} before, {misfit(result.params):.2f} after"
)
print(f"relative L2 error of log α: {errors[0]:.2f} before, {errors[1]:.2f} after")

figure, axes = plt.subplots(2, 2, figsize=(11, 6.6), layout="constrained")
for ax, title, m in zip(axes[0], ("True α", "Recovered α"), (truth, result.params)):
    alpha = fem.Function(V, jnp.exp(m.values))
    fem.plot.function(alpha, ax, norm="log", vmin=0.35, vmax=3.4).set_title(title)
fem.plot.function(temperature(V, result.params, heaters[0]), axes[1, 0], cmap="inferno")
axes[1, 0].plot(*sensors.T, "w.", markersize=3)
axes[1, 0].set_title("Temperature from one heater, and the sensors")
fem.plot.history(result, axes[1, 1]).set_title("Loss")
figure.savefig("recover_conductivity.png", dpi=90)
print("saved recover_conductivity.png")
