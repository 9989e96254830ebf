import jax
import numpy as np
import pytest
from helpers import assert_array_equal

from jaxfem.core.packing import ABSENT, pack


@pytest.mark.parametrize("parts", [None, 3])
@pytest.mark.parametrize(("spread", "share"), [(254, 4), (255, 2), (65_534, 2), (65_535, 1)])
def test_indices_come_back_from_the_fewest_bits_that_hold_them(spread, share, parts):
    random = np.random.default_rng(0)
    indices = 2_000_000_000 + random.integers(spread, size=200_003).astype(np.int32)
    indices[:2] = 2_000_000_000, 2_000_000_000 + spread
    indices[1000:1200] = indices[5::97] = ABSENT
    packed = pack([indices], parts=parts)
    assert packed.words.nbytes == pytest.approx(indices.nbytes / share, rel=0.01)
    unpack = lambda p: p.unpack()
    found = np.ravel(jax.jit(jax.vmap(unpack) if parts else unpack)(packed))
    assert_array_equal(found[: len(indices)], indices)
    assert (found[len(indices) :] == ABSENT).all()
