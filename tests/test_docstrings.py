"""The examples in docstrings run, and print what they show."""

import doctest
import importlib
import json

import jax
import pytest

import esjax
from tests.systems import ROOT

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("esjax/**/*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module(name, tmp_path, monkeypatch):
    if name.startswith("esjax.traces"):
        pytest.importorskip("pandas")
    monkeypatch.chdir(tmp_path)
    found = doctest.testmod(importlib.import_module(name), globs={"esjax": esjax, "jax": jax})
    assert found.attempted > 0
    assert found.failed == 0


def test_the_main_functions_have_examples():
    names = "make_env", "evaluate", "record", "solve", "exact_cost", "train", "stack"
    assert [name for name in names if ">>> " not in getattr(esjax, name).__doc__] == []


def test_the_notebook_holds_no_outputs():
    cells = json.loads((ROOT / "experiments" / "examples" / "gpu.ipynb").read_text())["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code)
