import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import jaxfem as fem

PUBLIC = {name: getattr(fem, name) for name in fem.__all__ if name != "BOUNDARY"}
PUBLIC |= {f"plot.{name}": getattr(fem.plot, name) for name in fem.plot.__all__}
CLASSES = {name: item for name, item in PUBLIC.items() if inspect.isclass(item)}
METHODS = {
    f"{name}.{member}": method
    for name, cls in CLASSES.items()
    for member, method in vars(cls).items()
    if inspect.isfunction(method) and not re.match(r"_(?!_call__)|tree_|content", member)
}


def arguments(item):
    if item is fem.Solver or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    return [name for name in inspect.signature(item).parameters if name != "self"]


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_it_explains_its_arguments_result_and_errors(name):
    item = (PUBLIC | METHODS)[name]
    text = inspect.cleandoc(item.__doc__)
    listed = text.partition("Args:\n")[2].split("\n\n")[0]
    assert re.findall(r"(?m)^    \**(\w+): ", listed) == arguments(item)
    if arguments(item) and not inspect.isclass(item) and name != "write":
        assert "Returns:" in text
    if arguments(item) and name in PUBLIC:
        assert "Raises:" in text


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"fem": fem, "jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    with jax.numpy_rank_promotion("allow"):
        result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS, verbose=False).run(example)
    plt.close("all")
    assert result.attempted and not result.failed


def test_the_reference_has_everything_public():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    index = (ROOT / "docs/reference.md").read_text("utf-8")
    names = [*PUBLIC, "BOUNDARY"]
    assert [n for n in names if f"::: jaxfem.{n}\n" not in pages or f"`{n}`" not in index] == []
