import re
import shutil

import jax
import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import jaxfem as fem

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
code = lambda page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    source = "\n".join(code(page))
    with jax.numpy_rank_promotion("allow"):
        exec(source, {})
    plt.close("all")
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", source)


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    names = [*fem.__all__, *(f"plot.{name}" for name in fem.plot.__all__)]
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
