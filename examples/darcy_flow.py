"""Darcy flow through layer 85 of the SPE10 reservoir, with no loss of mass in any cell.

    python examples/darcy_flow.py PERMEABILITY

The file has the layer's 60 × 220 values of kx, in millidarcy, with x fastest (Christie and Blunt,
2001). By default it is the one that the tests read. Where that is absent, made-up channels take
its place.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
mesh = fem.rectangle(60, 220, upper=(1200, 2200), cell="quad")  # In feet.
beside = Path(__file__).parents[2] / "shared/data/spe10/model2_layer85_upper_ness_kx.txt"
files = [name for name in sys.argv[1:] if name != "--quick"] or [beside] * beside.exists()
x, y = mesh.centroids.T
values = np.loadtxt(files[0]) if files else 10 ** (3 * np.sin(y / 60 + 2 * np.sin(x / 150)))
k = fem.per_cell(mesh, values)

W = fem.FunctionSpace(mesh, 1, family=fem.RaviartThomasElement)
Q = fem.FunctionSpace(mesh, 0, family=fem.DiscontinuousElement)


def darcy(trial, test, k):
    (w, p), (z, q) = trial, test
    return w.value @ z.value / k - p.value * z.div - q.value * w.div


# A pressure of one on the left and none on the right is a load, and a wall fixes the flux.
push = fem.ds(lambda test, n: -test[0].value @ n, "left")
w, p = fem.solve(fem.dx(darcy, k=k), push, (W, Q), dirichlet=({("top", "bottom"): 0.0}, None))
flow = fem.assemble(fem.ds(lambda w, n: w.value @ n, "right"), w)
lost = np.abs(fem.assemble(fem.dx(lambda w: w.div), w, local=True)).max() / flow

# Fluxes bound the effective permeability from below, and continuous pressures from above.
u = fem.solve_poisson(fem.FunctionSpace(mesh), k, dirichlet={"left": 1.0, "right": 0.0})
power = fem.assemble(fem.poisson_forms(k)[0], u, u)
lower, upper = flow * 1200 / 2200, power * 1200 / 2200
known = "100.617 for layer 85" if files else "made-up channels"
print(f"effective permeability: between {lower:.3f} and {upper:.3f} mD ({known})")
print(f"most that a cell loses: {lost:.1e} of the flow (exact 0)")

figure, axes = plt.subplots(1, 3, figsize=(10, 4.6), layout="constrained")
speed = fem.derived(lambda w: jnp.log10(w.value @ w.value) / 2, w)
fem.plot.function(fem.per_cell(mesh, np.log10(values)), axes[0], label="log₁₀ permeability")
fem.plot.function(p, axes[1], label="pressure")
fem.plot.function(speed, axes[2], label="log₁₀ flux", vmin=-5)
figure.savefig("darcy_flow.png", dpi=80)
