"""Numbers from HDF5 files, which may claim far more than they hold."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.source import Source

if TYPE_CHECKING:
    import h5py


def opened(source: Source) -> "h5py.File":
    import h5py  # Slow to import, and many programs never need it.

    return h5py.File(source.path, "r")


def array(
    data: "h5py.Dataset", source: Source, on_field: bool = False, part: tuple[slice, ...] = ()
) -> np.ndarray:
    if data.dtype.base.kind not in "iuf":
        raise MeshError(f"its data set {data.name} does not hold numbers.")
    shape = [len(range(n)[s]) for n, s in zip(data.shape, [*part, *[slice(None)] * data.ndim])]
    source.spend(math.prod(shape) * data.dtype.itemsize, on_field)
    return np.asarray(data[part])
