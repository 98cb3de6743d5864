"""The generated reference is complete, and refuses what has no description."""

import argparse
import dataclasses

import pytest

import esjax
from esjax.judging import targets
from tests.systems import ROOT
from tools import reference


def filled(name):
    return reference.on_page_markdown((ROOT / "docs/reference" / name).read_text("utf-8"))


@pytest.mark.parametrize(
    "module", [esjax, esjax.models, esjax.tasks, esjax.traces], ids=lambda x: x.__name__
)
def test_it_has_every_public_name_and_field(module):
    text = filled(f"{module.__name__.rpartition('.')[2]}.md")
    for name in module.__all__:
        if not callable(item := getattr(module, name)) or item in reference.OPAQUE:
            continue
        section = text.split(f"\n### {name}\n")[1].split("\n### ")[0]
        fields = getattr(item, "_fields", ())
        if dataclasses.is_dataclass(item) and item is not esjax.Env:
            fields = [x.name for x in dataclasses.fields(item) if x.init and x.name[0] != "_"]
        missing = [
            x for x in fields if f"| `{x}` |" not in section and f" {x}: " not in item.__doc__
        ]
        assert missing == []


def test_a_name_without_a_docstring_is_refused(monkeypatch):
    monkeypatch.setattr(esjax.solve, "__doc__", None)
    with pytest.raises(reference.UndocumentedError, match="solve has no docstring"):
        filled("esjax.md")


def test_a_setting_without_a_description_is_refused(monkeypatch):
    monkeypatch.setattr(esjax.Poisson, "__doc__", "Poisson arrivals.")
    with pytest.raises(reference.UndocumentedError, match="Poisson does not describe mean"):
        filled("scenario.md")


def test_a_key_without_a_description_is_refused(monkeypatch):
    monkeypatch.setitem(targets.KEYS, "jitter", "")
    with pytest.raises(reference.UndocumentedError, match="jitter"):
        filled("scenario.md")


def test_a_flag_without_help_is_refused():
    parser = argparse.ArgumentParser()
    parser.add_argument("--fast")
    with pytest.raises(reference.UndocumentedError, match="--fast"):
        reference.flags(parser)
