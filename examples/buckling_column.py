"""A steel column, clamped at its foot, buckles under a load on its free head."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
E, nu, width, height = 200e9, 0.3, 0.05, 2.0  # A square section, in plane stress.
mesh = fem.rectangle(2, 20 if quick else 80, upper=(width, height), cell="quad")
V, held = fem.FunctionSpace(mesh, 2, (2,)), {"bottom": 0.0}


def stress(u):
    strain = (u.grad + u.grad.T) / 2
    return E / (1 - nu**2) * ((1 - nu) * strain + nu * strain.trace() * jnp.eye(2))


a = fem.dx(lambda u, v: jnp.sum(stress(u) * v.grad))
one_newton = fem.ds(lambda v: -v.value[1] / width**2, on="top")
prestress = fem.derived(stress, fem.solve(a, one_newton, V, dirichlet=held))
softening = fem.dx(lambda u, v, s: -jnp.sum((u.grad @ s) * v.grad), s=prestress)
loads, modes = fem.eigenpairs(a, softening, V, 3, dirichlet=held)
euler = np.pi**2 * E * width**4 / 12 / (4 * height**2)
print(f"buckling load: {loads[0] / 1e3:.2f} kN (Euler: {euler / 1e3:.2f} kN)")

figure, axes = plt.subplots(1, 3, figsize=(7, 4), sharey=True, layout="constrained")
for ax, load, mode in zip(axes, loads, modes):
    shape = 0.2 * mode / np.abs(mode.values).max()
    fem.plot.function(
        shape[0], ax, deform=shape, label="sway", colorbar=ax is axes[-1], vmin=-0.2, vmax=0.2
    )
    ax.set(title=f"{load / 1e3:.0f} kN", xlim=(-0.5, 0.5), xticks=[-0.4, 0, 0.4])
figure.savefig("buckling_column.png", dpi=80)
