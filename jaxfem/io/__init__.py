"""Mesh and field files in, and result files out.

Each reader turns a `Source` into `Contents`, one for each time. `building` makes a mesh of those,
and `fields` Functions. Writers take a `Drawing`, and a `record` of what it does not hold.
"""

from jaxfem.io.reading import from_meshio, read_fields, read_mesh
from jaxfem.io.writing import write
