"""Closed forms for matrices of up to 3 × 3, several times faster than LAPACK at that size."""

import functools

from jaxtyping import Float

from jaxfem.core.arrays import AnyArray, namespace, total


def _cofactor(A: Float[AnyArray, "... n n"], i: int, j: int) -> Float[AnyArray, "..."]:
    if A.shape[-1] == 1:
        return namespace(A).ones_like(A[..., 0, 0])
    if A.shape[-1] == 2:
        return A[..., 1 - i, 1 - j] if i == j else -A[..., 1 - i, 1 - j]
    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return A[..., a, c] * A[..., b, d] - A[..., a, d] * A[..., b, c]


def diagonal(A: Float[AnyArray, "... n n"]) -> Float[AnyArray, "... n"]:
    """Of any size. As a slice, which XLA fuses into what reads it."""
    return A.reshape(*A.shape[:-2], -1)[..., :: A.shape[-1] + 1]


def determinant(A: Float[AnyArray, "... n n"]) -> Float[AnyArray, "..."]:
    return total(A[..., 0, j] * _cofactor(A, 0, j) for j in range(A.shape[-1]))


def product(A: Float[AnyArray, "... i k"], B: Float[AnyArray, "... k j"]) -> AnyArray:
    return total(A[..., :, k, None] * B[..., None, k, :] for k in range(A.shape[-1]))


def inverse(J: Float[AnyArray, "... dim ref"]) -> Float[AnyArray, "... ref dim"]:
    """The inverse, or the pseudo-inverse of a tall matrix."""
    dim, ref = J.shape[-2:]
    if dim != ref:
        return product(inverse(product(J.mT, J)), J.mT)
    stack = functools.partial(namespace(J).stack, axis=-1)
    entries = [_cofactor(J, j, i) for i in range(dim) for j in range(dim)]
    if dim == 3:  # XLA fuses nothing into a stack of nine, and compiles a kernel for each.
        entries = [stack(entries[k::3]) for k in range(3)]
    adjugate = stack(entries).reshape(J.shape)
    return adjugate * (1 / determinant(J))[..., None, None]


def orientation(J: Float[AnyArray, "... dim ref"]) -> Float[AnyArray, "... k"]:
    """The determinant, a line's tangent or a surface's normal. Its length is the local measure."""
    dim, ref = J.shape[-2:]
    if dim == ref:
        return determinant(J)[..., None]
    return J[..., 0] if ref == 1 else namespace(J).cross(J[..., 0], J[..., 1])


def length(v: Float[AnyArray, "... k"]) -> Float[AnyArray, "..."]:
    """The length of nonzero vectors, safe from underflow in any units."""
    sizes = [namespace(v).abs(v[..., k]) for k in range(v.shape[-1])]
    if len(sizes) == 1:
        return sizes[0]
    scale = total(sizes)
    return scale * total((v[..., k] / scale) ** 2 for k in range(v.shape[-1])) ** 0.5
