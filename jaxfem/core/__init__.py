"""What every package shares. It knows no finite elements.

Errors and checks; array helpers for host and device alike; content digests and bounded caches;
callables staged into data; loops over many small problems; and arrays that are split over devices.
"""

from jaxfem.core import small
from jaxfem.core.agreement import first_copy, if_agreed, team_of
from jaxfem.core.arrays import (
    AnyArray,
    Flag,
    add_at,
    all_finite,
    all_true,
    as_float,
    as_number,
    as_pair,
    concrete,
    einsum,
    epsilon,
    float_dtype,
    from_pair,
    in_chunks,
    index_at,
    is_complex,
    is_float,
    is_traced,
    largest,
    matmul,
    namespace,
    narrowed,
    norm,
    number_dtype,
    one_line,
    plain_norm,
    safe_divide,
    safe_sqrt,
    segment_sum,
    set_at,
    slice_at,
    take,
    take_or_zero,
    total,
    unmasked,
)
from jaxfem.core.checkpoints import KEEP, Light, checkpointed_scan
from jaxfem.core.compilation import compiled, operand, runs_now
from jaxfem.core.control import (
    in_any_member,
    may_split,
    vary_alike,
    vary_everywhere,
    varying_axes,
    when,
    while_loop,
)
from jaxfem.core.devices import batch_size, by_platform, device_memory, is_on_cpu
from jaxfem.core.errors import MeshError, SolveError, TooLarge, and_more, check_size, whole_number
from jaxfem.core.exact import random_fractions, run_exactly
from jaxfem.core.failures import nan_unless
from jaxfem.core.fences import rounded_once, settled
from jaxfem.core.halo import NO_HALO, Halo
from jaxfem.core.indices import check_indices
from jaxfem.core.loops import Gathered, Target, map_items, scatter_sum
from jaxfem.core.packing import ABSENT, RUN, Packed, pack
from jaxfem.core.padding import (
    is_small,
    may_pad,
    padded,
    padded_values,
    standard_size,
    trimmed,
)
from jaxfem.core.placed import Placed
from jaxfem.core.program import Program, Rules, Staged, Step, stage
from jaxfem.core.rounding import power_of_two, scattered, unbiased_sum
from jaxfem.core.scalars import KEEP_ZEROS, Unsuitable
from jaxfem.core.sealing import (
    Axes,
    FlatFunction,
    define_batching,
    operations_within,
    sealed,
    with_some,
)
from jaxfem.core.signatures import check_takes_one_point, is_required, parameters_of
from jaxfem.core.size_classes import Room, Unpaddable, in_size_class
from jaxfem.core.sparing import sparing
from jaxfem.core.static import Cache, Static, digest, frozen, replace
from jaxfem.core.tabulation import tabulated, with_rate
from jaxfem.core.team import ALONE, Team
from jaxfem.core.threads import concurrently, take_turns_on_one_core
from jaxfem.core.trees import HostOnly, as_tuple, choose, nested_like, stop_gradient
