"""Make plate.msh, a plate with three holes, with Gmsh."""

from pathlib import Path

import gmsh

gmsh.initialize()
occ = gmsh.model.occ
holes = [
    (2, occ.addDisk(x, y, 0, r, r))
    for x, y, r in [(0.3, 0.27, 0.1), (0.85, 0.72, 0.11), (1.3, 0.25, 0.08)]
]
plate, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 1.6, 1))], holes)
occ.synchronize()
curves = [tag for _, tag in gmsh.model.getEntities(1)]
straight = [tag for tag in curves if gmsh.model.getType(1, tag) == "Line"]
gmsh.model.addPhysicalGroup(2, [tag for _, tag in plate], name="plate")
gmsh.model.addPhysicalGroup(1, straight, name="edge")
gmsh.model.addPhysicalGroup(1, [tag for tag in curves if tag not in straight], name="holes")
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.035)
gmsh.model.mesh.generate(2)
gmsh.write(str(Path(__file__).with_name("plate.msh")))
gmsh.finalize()
