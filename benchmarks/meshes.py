"""Gmsh's default meshes of the unit square and cube, in the numbering that Gmsh gives."""

import contextlib
import itertools
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "meshes"


def unit_mesh(dim, divisions):
    """Points and cells at the size h = 1 / divisions. Each mesh is made once and kept."""
    path = FOLDER / f"{dim}d_{divisions}.npz"
    if not path.exists():
        np.savez(path, **_generate(dim, 1 / divisions))
    with np.load(path) as data:
        return data["points"], data["cells"]


def gmsh_file(divisions, version, binary):
    """The unit square as Gmsh saves it, with a group for its cells and one for each side."""
    name = lambda version, binary: FOLDER / f"2d_{divisions}_{version}_{binary:d}.msh"
    if not name(version, binary).exists():
        with _meshed(2, 1 / divisions) as gmsh:
            for dim, tag in gmsh.model.getEntities(1) + gmsh.model.getEntities(2):
                gmsh.model.addPhysicalGroup(dim, [tag], name=f"part {dim}.{tag}")
            for options in itertools.product((2.2, 4.1), (False, True)):
                gmsh.option.setNumber("Mesh.MshFileVersion", options[0])
                gmsh.option.setNumber("Mesh.Binary", options[1])
                gmsh.write(str(name(*options)))
    return name(version, binary)


def _generate(dim, size):
    with _meshed(dim, size) as gmsh:
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        points = coordinates.reshape(-1, 3)[np.argsort(tags), :dim]
        nodes = gmsh.model.mesh.getElementsByType(2 if dim == 2 else 4)[1]
    return {"points": points, "cells": nodes.reshape(-1, dim + 1).astype(np.int32) - 1}


@contextlib.contextmanager
def _meshed(dim, size):
    import gmsh

    FOLDER.mkdir(exist_ok=True)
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
    yield gmsh
    gmsh.finalize()
