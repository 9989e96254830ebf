"""The lowest notes of an L-shaped drum."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
n = 8 if quick else 24
grid = fem.rectangle(n, n, (-1, -1), (1, 1))
keep = ~(grid.centroids > 0).all(axis=1)
# Graded towards the inner corner, where the modes are singular.
mesh = fem.Mesh(grid.points * np.abs(grid.points).max(1, keepdims=True) ** 2, grid.cells[keep])

values, modes = fem.eigenpairs(
    fem.dx(lambda u, v: u.grad @ v.grad),
    fem.dx(lambda u, v: u.value * v.value),
    fem.FunctionSpace(mesh, 4),
    3,
    dirichlet=0.0,
)
print(f"λ1 = {values[0]:.6f} (published 9.6397238)")
print(f"λ3 = {values[2]:.6f} (exact 2π² = {2 * np.pi**2:.6f})")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
for ax, value, mode in zip(axes, values, modes):
    fem.plot.function(mode, ax).set_title(f"λ = {value:.4f}")
figure.savefig("l_shaped_drum.png", dpi=80)
