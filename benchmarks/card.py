"""The gradient step on the default device, beside a plain `jax.scipy` CG with Jacobi.

    python benchmarks/card.py [UNKNOWNS]

Each step finds the sum of u², and its gradient in a coefficient of each cell that varies a
hundredfold. It ends with an error if an answer is wrong.
"""

import itertools
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfem as fem


def conduction(u, v, k):
    return k * u.grad @ v.grad


def hooke(u, v, k):
    strain = (u.grad + u.grad.T) / 2
    return k * jnp.sum((strain + 0.75 * jnp.trace(strain) * jnp.eye(3)) * v.grad)


def poisson(unknowns):
    n = round(unknowns ** (1 / 2))
    return fem.unit_square(n, "quad"), fem.rectangle(1, 1, upper=(1 / n,) * 2, cell="quad"), ()


def elasticity(unknowns):
    n = round((unknowns / 3) ** (1 / 3))
    one = fem.box(1, 1, 1, upper=(1 / n,) * 3, cell="hexahedron")
    return fem.unit_cube(n, "hexahedron"), one, (3,)


LOAD = fem.dx(lambda v: jnp.ravel(v.value)[-1])


def by_jaxfem(V, integrand):
    def loss(k):
        a = fem.dx(integrand, k=fem.per_cell(V.mesh, k))
        return jnp.sum(fem.solve(a, LOAD, V, dirichlet={"left": 0.0}).values ** 2)

    return loss, ()


def by_hand(V, integrand, one):
    """With no matrix, since all cells have the same one but for their coefficient."""
    W, size = fem.FunctionSpace(one, 1, V.shape), int(np.prod(V.shape))
    K = np.asarray(fem.assemble(fem.dx(integrand, k=1.0), W, W, local=True))[0]
    f = np.asarray(fem.assemble(LOAD, W, local=True))[0]
    dofs = (size * V.cell_nodes[..., None] + np.arange(size)).reshape(-1, len(K))
    tolerance = 1e-10 if jax.config.jax_enable_x64 else 1e-5

    def loss(k, dofs, free):
        summed = lambda x: jax.ops.segment_sum(x.ravel(), dofs.ravel(), V.num_dofs)
        product = lambda x: summed(k[:, None] * jnp.matmul(x[dofs], K, precision="highest"))
        diagonal = jax.lax.stop_gradient(summed(k[:, None] * K.diagonal()))
        A = lambda x: jnp.where(free, product(jnp.where(free, x, 0)), x)
        b = jnp.where(free, summed(jnp.broadcast_to(f, dofs.shape)), 0)
        u, _ = jax.scipy.sparse.linalg.cg(
            A, b, tol=tolerance, maxiter=50_000, M=lambda r: r / diagonal
        )
        return jnp.sum(u**2)

    return loss, (jnp.asarray(dofs), jnp.asarray(np.repeat(V.points[:, 0] > 0, size)))


def timed(loss, tables, k):
    """The value, how far g·k misses −2 times that, and the seconds of the first and a warm step."""
    step, seconds = jax.jit(jax.value_and_grad(loss)), []
    while len(seconds) < 2 or (len(seconds) < 4 and seconds[-1] < 2):
        start = time.perf_counter()
        value, gradient = jax.device_get(step(k, *tables))
        seconds.append(time.perf_counter() - start)
    miss = abs(np.sum(gradient * np.asarray(k, float)) / (2 * value) + 1)
    return float(value), miss, seconds[0], statistics.median(seconds[1:])


def main(unknowns=1_000_000):
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}", flush=True)
    right = True
    for make, integrand in (poisson, conduction), (elasticity, hooke):
        mesh, one, shape = make(int(unknowns))
        V, exact = fem.FunctionSpace(mesh, 1, shape), None
        values = np.exp(2.3 * np.sin(5 * mesh.centroids).prod(1))
        for x64, name in itertools.product((True, False), ("jax.scipy", "jaxfem")):
            with jax.enable_x64(x64):
                way = by_jaxfem(V, integrand) if name == "jaxfem" else by_hand(V, integrand, one)
                value, miss, cold, warm = timed(*way, jnp.asarray(values))
            exact = exact or value
            error = abs(value / exact - 1)
            right &= name != "jaxfem" or bool(np.max([error, miss]) < (1e-6 if x64 else 2e-3))
            print(
                f"{make.__name__}, {V.num_dofs:,} unknowns, float{64 if x64 else 32}, {name}: "
                f"{cold:.1f} s cold, {warm:.3f} s warm, error {error:.0e} in the value and "
                f"{miss:.0e} in the gradient",
                flush=True,
            )
    print("OK" if right else "FAILED: an answer of jaxfem's is wrong on this device")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
