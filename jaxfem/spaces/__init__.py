"""Node numbering, functions and coefficients, and their values at points.

A `Region` says where values are wanted, and a `Basis` is the only code that computes them.
"""

from jaxfem.spaces.coefficients import (
    Coefficient,
    Constant,
    Formula,
    Nodal,
    Piecewise,
    as_coefficient,
    check_mesh,
    shaped,
)
from jaxfem.spaces.function import (
    Function,
    check_function,
    nodal_values,
    per_cell,
    sample_on_host,
    scalar,
)
from jaxfem.spaces.interpolation import Assignment, assign, interpolate
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.selection import node_ids, nodes_on
from jaxfem.spaces.sites import Basis, Corners, Sites, gather_corners, remainders, spread
from jaxfem.spaces.space import FunctionSpace, at_degree_one, numbering_of, same_space, value_shape
