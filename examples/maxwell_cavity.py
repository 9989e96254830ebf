"""The resonances of a conducting cavity, and how one of them moves with the wall."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
n = 4 if "--quick" in sys.argv else 12
mesh = fem.rectangle(n, n, upper=(np.pi, np.pi))
curls = fem.dx(lambda u, v: u.curl * v.curl)
mass = fem.dx(lambda u, v: u.value @ v.value)


def third_resonance(points):
    V = fem.FunctionSpace(mesh.with_points(points), 4, family=fem.NedelecElement)
    # Every gradient has the eigenvalue zero, so ask for those near a number that is far from it.
    values, modes = fem.eigenpairs(curls, mass, V, 8, dirichlet=0.0, near=4.4)
    return values[2], (values, modes[2].values)


slopes, (values, mode) = jax.jit(jax.grad(third_resonance, has_aux=True))(mesh.points)
# Stretched to a width a, it is (π / a)² + 1.
by_width = slopes[:, 0] @ mesh.points[:, 0] / np.pi
print(f"k² = {np.asarray(values).round(4)} (exact 1, 1, 2, 4, 4, 5, 5, 8)")
print(f"dk²/da of the third: {by_width:.6f} (exact −2/π = {-2 / np.pi:.6f})")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
E = fem.Function(fem.FunctionSpace(mesh, 4, family=fem.NedelecElement), mode)
fem.plot.function(E, left, label="|E|").set_title("The third mode")
fem.plot.function(fem.derived(lambda E: E.curl, E), right, label="curl E")
arrows = 0.5 * slopes / np.abs(slopes).max()
right.quiver(*mesh.points.T, *arrows.T, color="red", scale=1, scale_units="xy", minlength=0)
right.set(title="Moving the wall this way raises it", xlim=(-0.6, 3.75), ylim=(-0.6, 3.75))
figure.savefig("maxwell_cavity.png", dpi=80)
