"""Impedance tomography: find an inclusion in a disk from voltages on its rim."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
mesh = fem.disk(8 if quick else 16)
V = fem.FunctionSpace(mesh)
electrodes = mesh.points[np.unique(mesh.facet_groups["boundary"])]
centre, radius, contrast = np.array([0.35, 0.25]), 0.3, 3.0
waves, phases = (grid.ravel() for grid in np.meshgrid(np.arange(1.0, 7), [0, np.pi / 2]))


def voltages(space, alpha):
    """Twelve current patterns share one matrix and one multigrid set-up."""

    def experiment(wave, phase):
        current = lambda x: jnp.cos(wave * jnp.arctan2(x[1], x[0]) - phase)
        u = fem.solve_poisson(space, alpha, outflux={"boundary": current})(electrodes)
        return u - u.mean()

    return jax.vmap(experiment)(waves, phases)


def true_alpha(x):
    return jnp.where(jnp.sum((x - centre) ** 2) < radius**2, contrast, 1.0)


# Measuring the change from an empty disk cancels most of the error of the coarser model.
fine = fem.FunctionSpace(mesh.refined())
clean = voltages(fine, true_alpha) - voltages(fine, lambda x: 1.0)
noise = 0.003 * jnp.abs(clean).max()
readings = voltages(V, 1.0) + clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def loss(alpha):
    misfit = jnp.mean(((voltages(V, alpha) - readings) / noise) ** 2)
    return misfit + 0.05 * fem.total_variation(alpha, smoothing=0.02)


start = fem.per_cell(mesh, np.ones(mesh.num_cells))
result = fem.fit(loss, start, bounds=(1.0, 10.0), steps=40 if quick else 200)
excess = result.params - start
found = np.average(mesh.centroids, axis=0, weights=excess.values**2)
print(f"centre of the inclusion: {found.round(2)} (true {centre})")
print(f"highest α: {result.params.values.max():.2f} (true {contrast})")

ax = fem.plot.function(result.params, label="α")
ax.add_patch(plt.Circle(centre, radius, fill=False, color="white", linestyle="--"))
ax.set_title("Recovered conductivity, and the true inclusion")
ax.figure.savefig("tomography.png", dpi=80)
