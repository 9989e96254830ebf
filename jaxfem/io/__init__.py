"""Mesh files in, and result files out.

Each reader turns bytes into `Contents`, which `to_mesh` makes a mesh of. Writers take a `Drawing`.
"""

from jaxfem.io.reading import from_meshio, read_mesh
from jaxfem.io.writing import write
