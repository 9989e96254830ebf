"""Quadrature rules with positive weights, of any degree on every cell."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfem.core import frozen, whole_number
from jaxfem.reference.cells import ReferenceCell, as_cell, centre, narrowing, volume

MAX_POINTS = 10**7
_XIAO_GIMBUTAS = {"triangle": 50, "tetra": 15}


class QuadratureRule(NamedTuple):
    """A named tuple of reference `points`, and `weights` that sum to the cell's volume."""

    points: Float[np.ndarray, "point ref"]
    weights: Float[np.ndarray, " point"]

    def __repr__(self) -> str:
        return f"<QuadratureRule with {len(self.weights)} points in {self.points.shape[1]}D>"


def quadrature(cell: ReferenceCell | str, degree: int) -> QuadratureRule:
    """A quadrature rule with positive weights.

    Args:
        cell: A `ReferenceCell`, or its name.
        degree: The degree to which it is exact: in total on a simplex, and in each direction on a
            cube. On a wedge and a pyramid, for what a `LagrangeElement` of this degree spans.

    Returns:
        The rule, with `points` and `weights`.

    Raises:
        ValueError: If the degree is negative or past the limit.

    Examples:
        >>> points, weights = fem.quadrature("interval", 3)
        >>> print(f"{weights @ points[:, 0] ** 3:.3f}")
        0.250
    """
    cell, degree = as_cell(cell), whole_number(degree, "the quadrature degree", 0)
    if (degree // 2 + 1) ** max(cell.dim, 2) > MAX_POINTS:
        raise ValueError(f"quadrature degree {degree} on the {cell.name} is past the limit.")
    return _rule(cell, degree)


@functools.lru_cache(64)
def _rule(cell: ReferenceCell, degree: int) -> QuadratureRule:
    if degree <= 1 or cell.dim == 0:
        points, weights = centre(cell)[None], np.array([volume(cell)])
    elif degree <= _XIAO_GIMBUTAS.get(cell.name, 0):
        import modepy  # Slow to import, and many programs never need it.

        rule = modepy.XiaoGimbutasSimplexQuadrature(degree, cell.dim)
        points, weights = (rule.nodes.T + 1) / 2, rule.weights / 2**cell.dim
    elif cell.name == "wedge":
        base, height = (_rule(ReferenceCell(name), degree) for name in ("triangle", "interval"))
        j, i = np.divmod(np.arange(len(base.weights) * len(height.weights)), len(base.weights))
        points = np.hstack([base.points[i], height.points[j]])
        weights = base.weights[i] * height.weights[j]
    else:
        points, weights = _gauss_product(cell, degree // 2 + 1)
    return QuadratureRule(frozen(points), frozen(weights))


def _gauss_product(cell: ReferenceCell, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss rules multiplied together. Other cells are collapsed cubes, with Jacobi weights."""
    from scipy.special import roots_jacobi

    points, weights = np.zeros((1, 0)), np.ones(1)
    for k, narrows in enumerate(narrowing(cell).T):
        power = int(narrows.sum())
        z, w = roots_jacobi(count, power, 0)
        x = np.repeat((z + 1) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - x * narrows[:k]), x])
        weights = np.outer(w / 2 ** (power + 1), weights).ravel()
    return points, weights
