"""Node numbering, functions and coefficients, and their values at points.

A `Region` says where values are wanted, and a `Basis` is the only code that computes them.
"""

from jaxfem.spaces.basis import Basis, Table, at_each
from jaxfem.spaces.coefficients import (
    NO_TIME,
    Coefficient,
    CoefficientLike,
    Constant,
    Formula,
    Jump,
    Nodal,
    Piecewise,
    Samples,
    Time,
    as_coefficient,
    shaped,
)
from jaxfem.spaces.function import (
    Function,
    Gradient,
    Index,
    as_factor,
    cell_size,
    check_function,
    check_has_gradient,
    nodal_values,
    per_cell,
    sample_on_host,
)
from jaxfem.spaces.interpolation import Assignment, assign, interpolate
from jaxfem.spaces.mapping import (
    CellMap,
    Corners,
    LocalMap,
    exact_positions,
    positions_on,
    projectors_on,
)
from jaxfem.spaces.numbering import Numbering, Periodic
from jaxfem.spaces.points import as_points, located, on_mesh_points, spot_regions
from jaxfem.spaces.region import Region
from jaxfem.spaces.selection import every_node_on, node_ids, nodes_on
from jaxfem.spaces.shares import Order, Shares
from jaxfem.spaces.space import (
    ConstantSpace,
    FunctionSpace,
    QuadratureSpace,
    Spaces,
    Values,
    at_degree_one,
    continuous_space,
    numbering_of,
    same_space,
    space_of,
    value_shape,
)
