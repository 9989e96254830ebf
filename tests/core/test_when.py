import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_array_equal

from jaxfem.core import when


@pytest.mark.optimised
@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_work_that_no_member_needs_is_not_done(shape):
    calls = []

    def double(x):
        calls.append(x)
        return 2 * np.asarray(x)

    def doubled_if_positive(x):
        return when(x > 0, lambda: jax.pure_callback(double, x, x, vmap_method="expand_dims"), x)

    function = doubled_if_positive
    for _ in shape:
        function = jax.vmap(function)
    function, x = jax.jit(function), np.full(shape, -1.0)
    assert_array_equal(function(x), x)
    assert not calls
    x.flat[0] = 4
    assert_array_equal(function(x), jnp.where(x > 0, 8, x))
    assert len(calls) == 1
