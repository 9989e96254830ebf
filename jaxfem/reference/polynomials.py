"""The prime basis: orthonormal polynomials on each reference cell, rational on a pyramid."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, is_traced, namespace, whole_number
from jaxfem.reference.cells import ReferenceCell, across_pyramid, as_cell, bounds, narrowing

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
    modes = np.array([mode[::-1] for mode in itertools.product(range(degree + 1), repeat=cell.dim)])
    sizes = (modes @ bounds(cell).T).max(1)
    return modes[np.argsort(sizes, kind="stable")[: np.count_nonzero(sizes <= degree)]]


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


def _factor(
    degree: int, a: Int[np.ndarray, " mode"], n: Int[np.ndarray, " mode"], x: AnyArray, s: AnyArray
) -> Float[AnyArray, "point mode"]:
    """Each mode's factor in one direction, of unit norm under its Jacobi weight."""
    distinct, which = np.unique(a, return_inverse=True)
    return _scaled_jacobi(degree, distinct, x, s)[:, which, n] * np.sqrt(2 * n + a + 1)[None]


def _prime_basis(cell: ReferenceCell, degree: int, X: Float[AnyArray, "point ref"]) -> AnyArray:
    """Dubiner's polynomials on a simplex, and their products on a cube or a wedge."""
    modes, narrows = mode_degrees(cell, degree), narrowing(cell)
    if cell.name == "pyramid":
        return _pyramid_basis(modes, degree, X)
    values: AnyArray = np.ones((1, 1))
    for k, n in enumerate(modes.T):
        s = 1 - X[:, np.flatnonzero(narrows[k])].sum(1)
        values = values * _factor(degree, (2 * modes + 1) @ narrows[:, k], n, X[:, k], s)
    return values


def _pyramid_basis(
    modes: Int[np.ndarray, "mode 3"], degree: int, X: Float[AnyArray, "point 3"]
) -> AnyArray:
    """Pᵢ(x/s) Pⱼ(y/s) sᵐ Pₖ(z), with s = 1 − z and m = max(i, j) (Bergot, Cohen and Duruflé).

    No polynomials match both P on the triangles and Q on the base. The factor of higher degree
    takes sᵐ, so that the modes which are polynomials stay so at the apex.
    """
    xp, (i, j, k), z = namespace(X), modes.T, X[:, 2]
    one = xp.ones_like(z)
    values = _factor(degree, 2 * np.maximum(i, j) + 2, k, z, one)
    for x, n, is_higher in (X[:, 0], i, i >= j), (X[:, 1], j, i < j):
        scaled = _factor(degree, 0 * n, n, x, 1 - z)
        plain = _factor(degree, 0 * n, n, across_pyramid(x, z), one)
        values = values * xp.where(is_higher[None], scaled, plain)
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
