"""The generated reference is current, complete, and refuses what has no description."""

import argparse
import dataclasses

import pytest

import esjax
from esjax.sizing import targets
from tools import reference


def stored(name):
    return (reference.FOLDER / name).read_text("utf-8")


def test_it_is_current():
    assert reference.outdated() == [], "run `make reference`"


@pytest.mark.parametrize("module", [esjax, esjax.tasks, esjax.traces], ids=lambda x: x.__name__)
def test_it_has_every_public_name_and_field(module):
    text = stored(f"{module.__name__.rpartition('.')[2]}.md")
    for name in set(module.__all__) - {"__version__", "tasks", "traces"}:
        section = text.split(f"\n### {name}\n")[1].split("\n### ")[0]
        item = getattr(module, name)
        fields = getattr(item, "_fields", ())
        if dataclasses.is_dataclass(item) and item is not esjax.Env:
            fields = [x.name for x in dataclasses.fields(item) if x.init and x.name[0] != "_"]
        assert [x for x in fields if f"| `{x}` |" not in section] == []


def test_a_name_without_a_docstring_is_refused(monkeypatch):
    monkeypatch.setattr(esjax.solve, "__doc__", None)
    with pytest.raises(reference.UndocumentedError, match="solve has no docstring"):
        reference.pages()


def test_a_setting_without_a_description_is_refused(monkeypatch):
    monkeypatch.setattr(esjax.Poisson, "__doc__", "Poisson arrivals.")
    with pytest.raises(reference.UndocumentedError, match="Poisson does not describe mean"):
        reference.scenario_page()


def test_a_key_without_a_description_is_refused(monkeypatch):
    monkeypatch.setitem(targets.KEYS, "jitter", "")
    with pytest.raises(reference.UndocumentedError, match="jitter"):
        reference.scenario_page()


def test_a_flag_without_help_is_refused():
    parser = argparse.ArgumentParser()
    parser.add_argument("--fast")
    with pytest.raises(reference.UndocumentedError, match="--fast"):
        reference.flags(parser)
