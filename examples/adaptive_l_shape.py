"""−Δu = 1 on an L, refined where an estimate says that the error is."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
degree, most = (1, 2000) if "--quick" in sys.argv else (2, 3000)
grid = fem.rectangle(4, 4, (-1, -1), (1, 1))
start = fem.Mesh(grid.points, grid.cells[~(grid.centroids > 0).all(axis=1)])


def worst_cells(u):
    """The fewest that hold half of the squared residuals."""
    h = fem.cell_size(u.space.mesh)
    inside = fem.dx(lambda u, h: (h * (1 + jnp.trace(u.hess))) ** 2, h=h)
    kinks = fem.dS(lambda u, n, h: fem.mean(h) * (fem.jump(u.grad) @ n) ** 2, h=h)
    squares = np.asarray(fem.assemble(inside + kinks, u, local=True))
    order = np.argsort(-squares)
    return order[: 1 + np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2)]


def study(choose):
    """The last solution, and the unknowns and the energy error of each."""
    mesh, history = start, []
    while True:
        u = fem.solve_poisson(fem.FunctionSpace(mesh, degree), f=1.0, dirichlet=0.0)
        history.append((u.space.num_dofs, np.sqrt(0.2140758 - fem.integrate(u))))
        if u.space.num_dofs > most:
            return u, np.transpose(history)
        mesh = mesh.refined(cells=choose(u))


(u, adaptive), (_, uniform) = study(worst_cells), study(lambda u: None)
rate = np.polyfit(*np.log(adaptive[:, -4:]), 1)[0]
plain = np.polyfit(*np.log(uniform[:, -2:]), 1)[0]
print(f"∫u = {fem.integrate(u):.7f} (published 0.2140758)")
print(f"rate in the unknowns: {rate:.2f} (optimal {-degree / 2}); uniform {plain:.2f} (limit −1/3)")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.9), layout="constrained")
fem.plot.function(u, left, label="u")
fem.plot.mesh(u.space.mesh, left)
right.loglog(*uniform, "s-", *adaptive, "o-")
right.legend(["uniform", "adaptive"])
right.set(xlabel="unknowns", ylabel="energy error")
figure.savefig("adaptive_l_shape.png", dpi=80)
