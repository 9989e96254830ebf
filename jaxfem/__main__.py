"""`python -m jaxfem`: check an installation on its default device."""

import sys
import time
from importlib.metadata import version

import jax
import jax.numpy as jnp
from jaxtyping import Array

import jaxfem as fem

TORSION = 0.0351442537387884  # ∫u on the unit square, where −Δu = 1 and u = 0 around it.


def main() -> int:
    print(f"jaxfem {fem.__version__}, jax {jax.__version__}, jaxlib {version('jaxlib')}")
    print(f"devices: {jax.devices()}, precision: {jnp.zeros(()).dtype}")
    V = fem.FunctionSpace(fem.unit_square(32), degree=2)

    def torsion(alpha: Array) -> Array:
        return fem.integrate(fem.solve_poisson(V, alpha, f=1.0, dirichlet=0.0))

    step, seconds = jax.jit(jax.value_and_grad(torsion)), []
    for _ in range(2):
        start = time.perf_counter()
        value, slope = map(float, step(2.0))
        seconds.append(time.perf_counter() - start)
    right = abs(2 * value / TORSION - 1) < 1e-3 and abs(4 * slope / TORSION + 1) < 1e-3
    print(f"torsion at alpha = 2: {value:.6f} (exact {TORSION / 2:.6f})")
    print(f"its derivative: {slope:.6f} (exact {-TORSION / 4:.6f})")
    print(f"{V.num_dofs} unknowns: {seconds[0]:.1f} s with compilation, then {seconds[1]:.4f} s")
    print("OK" if right else "FAILED: the answer is wrong on this device")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
