"""Pictures, with matplotlib. Each function takes `ax=`, and all but `animate` return the axes."""

from jaxfem.plot.animations import animate
from jaxfem.plot.charts import convergence, history, sparsity
from jaxfem.plot.fields import function
from jaxfem.plot.meshes import mesh
from jaxfem.plot.reference_cells import basis, nodes, quadrature

__all__ = [
    "animate",
    "basis",
    "convergence",
    "function",
    "history",
    "mesh",
    "nodes",
    "quadrature",
    "sparsity",
]
