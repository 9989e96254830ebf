"""Of all sections with one area A, the disk is stiffest in torsion: ∫u = A²/(8π)."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
mesh = fem.disk(5 if quick else 12)
radius, angle = np.hypot(*mesh.points.T), np.arctan2(*mesh.points.T[::-1])
square = mesh.points / np.maximum(np.abs(np.cos(angle)), np.abs(np.sin(angle)))[:, None]
# One parameter for each point of the rim stretches the ray that leads to it.
rim = np.sort(angle[radius > 1 - 1e-9])


def shaped(stretch):
    factor = jnp.exp(jnp.interp(angle, rim, stretch, period=2 * np.pi))
    return mesh.with_points(square * factor[:, None])


def stress_function(stretch):
    return fem.solve_poisson(fem.FunctionSpace(shaped(stretch), 2), f=1.0, dirichlet=0.0)


def loss(stretch):
    """Dividing by A² is the same as scaling every shape to unit area."""
    area = fem.assemble(fem.dx(lambda: 1.0), mesh=shaped(stretch))
    return -fem.integrate(stress_function(stretch)) / area**2


start = jnp.zeros(len(rim))
result = fem.fit(loss, start, steps=40)
torsion = -result.losses.min()
print(f"∫u / A²: {-result.losses[0]:.5f} at first (a square has 0.03514)")
print(f"∫u / A²: {torsion:.5f} in the end (a disk has {1 / (8 * np.pi):.5f})")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, title, stretch in zip(axes, ("Start", "Optimum"), (start, result.params)):
    fem.plot.function(stress_function(stretch), ax, label="u").set_title(title)
    fem.plot.mesh(shaped(stretch), ax, groups=False, color="white", linewidth=0.2)
figure.savefig("optimal_shape.png", dpi=80)
