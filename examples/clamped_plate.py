"""Δ²u = 1 on a square plate, by continuous elements with a penalty on their kinks."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
mesh = fem.unit_square(8 if "--quick" in sys.argv else 16)
V, h = fem.FunctionSpace(mesh, 5), fem.cell_size(mesh)


def hinge(kinks, moments, h):
    return 100 / h * kinks[0] * kinks[1] - moments[0] * kinks[1] - moments[1] * kinks[0]


def between_cells(u, v, n, h):
    kinks = [fem.jump(w.grad) @ n for w in (u, v)]
    return hinge(kinks, [n @ fem.mean(w.hess) @ n for w in (u, v)], fem.mean(h))


def clamp(u, v, n, h):
    return hinge([w.grad @ n for w in (u, v)], [n @ w.hess @ n for w in (u, v)], h / 2)


bending = fem.dx(lambda u, v: jnp.sum(u.hess * v.hess)) + fem.dS(between_cells, h=h)
load = fem.dx(lambda v: v.value)
clamped = fem.solve(bending + fem.ds(clamp, h=h), load, V, dirichlet=0.0)
supported = fem.solve(bending, load, V, dirichlet=0.0)
print(f"clamped, at the centre: {clamped([0.5, 0.5]):.8f} (published 0.00126532)")
print(f"simply supported:       {supported([0.5, 0.5]):.8f} (published 0.00406235)")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
fem.plot.function(clamped, left, label="deflection").set_title("A clamped plate")
fem.plot.function(fem.derived(lambda u: -u.hess[0, 0], clamped), right, label="moment −∂²u/∂x²")
figure.savefig("clamped_plate.png", dpi=80)
