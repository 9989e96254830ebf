"""Gmsh's default meshes of the unit square and cube, in the numbering that Gmsh gives."""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "meshes"


def unit_mesh(dim, divisions):
    """Points and cells at the size h = 1 / divisions. Each mesh is made once and kept."""
    path = FOLDER / f"{dim}d_{divisions}.npz"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        np.savez(path, **_generate(dim, 1 / divisions))
    with np.load(path) as data:
        return data["points"], data["cells"]


def _generate(dim, size):
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if dim == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :dim]
    nodes = gmsh.model.mesh.getElementsByType(2 if dim == 2 else 4)[1]
    gmsh.finalize()
    return {"points": points, "cells": nodes.reshape(-1, dim + 1).astype(np.int32) - 1}
