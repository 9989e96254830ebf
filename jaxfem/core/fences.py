"""An array that XLA's CPU back end has to compute and store before it goes on.

Left alone it fuses a long computation into each of its uses. A gather then repeats it for every
neighbour, and a flat or transposed copy divides to find each index and cannot use vectors.
Other platforms see nothing of `settled`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array

from jaxfem.core.arrays import AnyArray, is_float
from jaxfem.core.control import vary_alike
from jaxfem.core.sealing import define_batching


def settled(x: AnyArray) -> Array:
    return _settled.bind(x)[0]


def rounded_once(x: AnyArray) -> Array:
    """On every platform. Each copy of a computation may fuse other products into its sums."""
    return settled(lax.optimization_barrier(x))


def _fence(x: Array) -> list[Array]:
    """Before JAX 0.11.2, a barrier is gone by the time of fusion. But nothing fuses with a scatter.

    This one is in place, and its indices are out of range. XLA would make a slice of a single one.
    """
    if not (x.size and x.ndim and is_float(x)):
        return [x]
    if jax.__version_info__ >= (0, 11, 2):
        return [lax.optimization_barrier(x)]
    axes = tuple(range(x.ndim))
    beyond = lax.optimization_barrier(np.array([x.shape] * 2, np.int32))
    x, beyond, zeros = vary_alike((x, beyond, jnp.zeros(2, x.dtype)))
    return [lax.scatter(x, beyond, zeros, lax.ScatterDimensionNumbers((), axes, axes), mode="drop")]


_settled = Primitive("settled")
_settled.multiple_results = True
_settled.def_impl(lambda x: [x])
_settled.def_abstract_eval(lambda x: [x])
mlir.register_lowering(_settled, lambda _, x: [x])
mlir.register_lowering(_settled, mlir.lower_fun(_fence, multiple_results=True), "cpu")
ad.deflinear2(
    _settled, lambda changes, _: [x if type(x) is ad.Zero else settled(x) for x in changes]
)
define_batching(_settled, lambda operands, axes: (_settled.bind(*operands), axes))
