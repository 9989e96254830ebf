"""The prime basis: orthonormal polynomials on each reference cell."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, is_traced, namespace, whole_number
from jaxfem.reference.cells import ReferenceCell, as_cell, is_simplex

MAX_DEGREE = {1: 30, 2: 15, 3: 10}


def check_degree(cell: ReferenceCell, degree: int, least: int = 0) -> int:
    degree = whole_number(degree, "degree", least)
    if degree > MAX_DEGREE[cell.dim]:
        raise ValueError(
            f"degree {degree} is past the limit of {MAX_DEGREE[cell.dim]} on the {cell.name}. "
            "Refine the mesh instead."
        )
    return degree


def mode_degrees(cell: ReferenceCell, degree: int) -> Int[np.ndarray, "mode ref"]:
    """Each mode's degree in each direction. The modes of every lower degree come first."""
    size: Callable[[tuple[int, ...]], int] = sum if is_simplex(cell) else max
    modes = (mode[::-1] for mode in itertools.product(range(degree + 1), repeat=cell.dim))
    return np.array(sorted((mode for mode in modes if size(mode) <= degree), key=size))


def _scaled_jacobi(
    degree: int, a: Int[np.ndarray, " a"], x: Float[AnyArray, " point"], s: AnyArray
) -> Float[AnyArray, "point a degree"]:
    """sⁿ Pₙ⁽ᵃ⁰⁾(2x/s − 1) for each n. The recurrence never divides by s, which may be zero."""
    xp = namespace(x)
    s, z, a = s[:, None], (2 * x - s)[:, None], a[None].astype(float)
    values = [xp.ones_like(z * a), ((a + 2) * z + a * s) / 2]
    for n in range(2, degree + 1):
        c = 2 * n + a
        last = (c - 1) * (c * (c - 2) * z + a**2 * s) * values[-1]
        before = 2 * (n + a - 1) * (n - 1) * c * s**2 * values[-2]
        values.append((last - before) / (2 * n * (n + a) * (c - 2)))
    return xp.stack(values[: degree + 1], axis=-1)


def _prime_basis(cell: ReferenceCell, degree: int, X: Float[AnyArray, "point ref"]) -> AnyArray:
    """Dubiner's polynomials on a simplex, and products of Legendre's on a cube."""
    modes = mode_degrees(cell, degree)
    collapsed = int(is_simplex(cell))
    values: AnyArray = np.ones((1, 1))
    for k, n in enumerate(modes.T):
        a, which = np.unique(collapsed * (2 * modes[:, :k].sum(1) + k), return_inverse=True)
        s = 1 - collapsed * X[:, k + 1 :].sum(1)
        factor = _scaled_jacobi(degree, a, X[:, k], s)[:, which, n]
        values = values * factor * np.sqrt(2 * n + a[which] + 1)[None]
    return values


def vandermonde_matrix(
    cell: ReferenceCell | str,
    degree: int,
    points: ArrayLike,
    grad: bool = False,
) -> Float[AnyArray, "point mode *ref"]:
    """The orthonormal prime basis at some points.

    Args:
        cell: A `ReferenceCell`, or its name.
        degree: The polynomial degree.
        points: Reference points, of shape `(points, dim)`. They may be traced.
        grad: Whether to give the gradients instead.

    Returns:
        An array of shape `(points, modes)`, or `(points, modes, dim)`.

    Raises:
        ValueError: If the degree is past the limit, or the points have another shape.

    Examples:
        >>> print(fem.vandermonde_matrix("interval", 1, [[1.0]]).round(3))
        [[1.    1.732]]
    """
    cell = as_cell(cell)
    degree = check_degree(cell, degree)
    X = reference_points(cell, points)
    if not grad:
        return _prime_basis(cell, degree, X)
    if is_traced(X):
        return jax.vmap(jax.jacfwd(lambda x: _prime_basis(cell, degree, x[None])[0]))(X)
    # On the host, a complex step differentiates a polynomial exactly.
    steps = [_prime_basis(cell, degree, X + 1e-50j * e).imag for e in np.eye(cell.dim)]
    return np.stack(steps, axis=-1) * 1e50


def reference_points(cell: ReferenceCell, points: ArrayLike) -> Float[AnyArray, "point ref"]:
    X = jnp.asarray(points, float) if is_traced(points) else np.asarray(points, float)
    if cell.dim == 1 and X.ndim == 1:
        X = X[:, None]
    if X.ndim != 2 or X.shape[1] != cell.dim:
        raise ValueError(
            f"points on the {cell.name} must have shape (points, {cell.dim}), but have {X.shape}."
        )
    return X
