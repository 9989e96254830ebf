"""Each example at its small size, checked against the answer that it prints beside its own."""

import runpy
import sys

import jax
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from helpers import ROOT, shared

import jaxfem as fem

near = lambda value, known, tolerance: abs(value - known) < tolerance
CHECKS = {
    "recover_conductivity": lambda e: e["errors"][1] < 0.3 and e["result"].losses[-1] < 2,
    "heat_source": lambda e: e["error"] < 0.15,
    "tomography": lambda e: np.linalg.norm(e["found"] - e["centre"]) < 0.08,
    "aristoff_bangerth": lambda e: (
        e["covered"] >= 60 and near(e["best"][1:3, 1:3].mean(), 0.1, 0.03)
    ),
    "neural_conductivity": lambda e: e["error"] < 0.08,
    "optimal_shape": lambda e: near(e["torsion"] * 8 * np.pi, 1, 1e-3),
    "heat_sink": lambda e: (
        e["result"].losses[-1] < e["result"].losses[0] / 4 and near(e["rho"].mean(), 0.3, 1e-6)
    ),
    "elliptic_membrane": lambda e: near(e["peak"], 92.7, 0.3),  # B4
    "cooks_membrane": lambda e: near(e["lift"], 23.97, 0.02),  # B5
    "hyperelastic_block": lambda e: near(e["width"], e["exact"], 1e-9),
    "heated_bar": lambda e: near(e["temperature"], 36.60, 0.01),  # B3
    "lid_driven_cavity": lambda e: near(e["centre"], -0.206, 0.02 * 0.206),  # B7
    "l_shaped_drum": lambda e: near(e["values"][0], 9.6397238, 1e-3),  # B6
    "recover_stiffness": lambda e: e["error"] < 0.25,
    "recover_material_law": lambda e: e["error"] < 0.05,
    "plastic_sphere": lambda e: (  # D2
        np.allclose(e["found"], e["hill"], 5e-3, 0) and np.allclose(e["law"], e["true"], 0.02)
    ),
    "hertz_ball": lambda e: (  # D3
        near(e["peak"] / e["hertz"], 1, 0.03) and near(e["reach"] / e["radius"], 1, 0.12)
    ),
    "notched_plate": lambda e: (  # D4
        near(e["whole"].max() / e["known"], 1, 1e-4) and e["crack"]([0.1, 0.05]) > 0.9
    ),
    "seismograms": lambda e: near(e["fastest"], e["true"], 50),
    "buckling_column": lambda e: near(e["loads"][0] / e["euler"], 1, 5e-3),  # D6
    "subsurface_flow": lambda e: (  # E1
        e["result"].converged and len(e["result"].losses) <= 13 and e["covered"] > 0.9
    ),
    "mbb_beam": lambda e: (  # E3
        e["result"].converged
        and near(e["result"].losses[-1] / 237.6, 1, 0.02)
        and 0.4999 < e["density"].values.mean() <= 0.5
    ),
    "bracket": lambda e: (
        e["result"].losses[-1] < e["result"].losses[0] / 1.5
        and near(meshio.read("bracket.vtu").cell_data["density"][0].mean(), 0.2, 1e-3)
    ),
    "sampling": lambda e: e["shift"].max() < 0.4 and np.abs(e["ratio"] - 1).max() < 0.25,
    "darcy_flow": lambda e: (
        e["lost"] < 1e-9
        and 0.5 * e["upper"] < e["lower"] < e["upper"]
        and (not e["files"] or near(e["upper"], 100.617246, 1e-4))  # B9
    ),
    "maxwell_cavity": lambda e: (  # F2
        np.allclose(e["values"], [1, 1, 2, 4, 4, 5, 5, 8], 1e-4)
        and near(e["by_width"], -2 / np.pi, 1e-5)
    ),
    "upwind_transport": lambda e: e["error"] < 5e-3 and near(e["leaving"], e["entering"], 1e-12),
    "clamped_plate": lambda e: (  # F4
        near(e["clamped"]([0.5, 0.5]), 0.00126532, 1e-8)
        and near(e["supported"]([0.5, 0.5]), 0.00406235, 1e-8)
    ),
    "scatterer": lambda e: np.allclose(e["found"], e["true"], 0.2),
    "adaptive_l_shape": lambda e: near(e["rate"], -0.5, 0.05) and e["plain"] > -0.46,  # F6
}


@pytest.mark.parametrize("name", CHECKS)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    with jax.numpy_rank_promotion("allow"):
        example = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert CHECKS[name](example)
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        if name in list(CHECKS)[1:4]:
            assert near(fem.taylor_test(example["loss"], example["result"].params), 2, 0.2)
    plt.close("all")


def test_the_demo_runs_on_another_mesh(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo", str(shared("meshes/skfem_annulus.msh")), "--quick"])
    with jax.numpy_rank_promotion("allow"):
        assert runpy.run_path(str(ROOT / "examples/recover_conductivity.py"))["errors"][1] < 0.4
    plt.close("all")
