"""The code in the manual and the examples runs, and the manual's links lead somewhere."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import esjax
from esjax.scenario import schema
from tests.systems import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
NEEDS = {
    "docs/agents.md": ("gymnax", "gymnasium"),
    "docs/traces.md": ("pvlib",),
    "docs/tutorials/own_agent.md": ("gymnax",),
    "docs/tutorials/weather_to_firmware.md": ("pvlib",),
}
SLOW = {
    "docs/tutorials/own_model.md",
    "docs/python.md",
    "docs/own_methods.md",
    "docs/tutorials/first_comparison.md",
    "docs/tutorials/weather_to_firmware.md",
}
# A block whose first line is a comment with a file's name is for the reader to save.
FILE_NAME = re.compile(r"(?:#|/\*) (\w+\.(?:toml|c))(?: \*/)?\n")


def blocks(page, language):
    text = page.read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def case(page):
    name = page.relative_to(ROOT).as_posix()
    return pytest.param(page, id=name, marks=[pytest.mark.slow] * (name in SLOW))


def run_shell(commands):
    if commands.startswith("cc ") and not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-e", "-c", commands], env=os.environ | {"PATH": path}, check=True)


@pytest.mark.parametrize("page", list(map(case, PAGES)))
def test_a_page(page, tmp_path, monkeypatch):
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8")):
        assert link.startswith("https://") or (page.parent / link).exists()
    for module in NEEDS.get(page.relative_to(ROOT).as_posix(), ()):
        pytest.importorskip(module)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    runpy.run_path("page.py")
    (tmp_path / "sun.csv").write_text("time,GHI\n" + "".join(f"{h}:00,{h}\n" for h in range(24)))
    for text in blocks(page, "(?:toml|c)"):
        if named := FILE_NAME.match(text):
            (tmp_path / named[1]).write_text(text)
    for text in blocks(page, "toml"):
        assert FILE_NAME.match(text) or schema.check(schema.parse(text, page.name), tmp_path).jobs
    for commands in blocks(page, "sh") if page.parent.name == "tutorials" else ():
        run_shell(commands)


@pytest.mark.slow
def test_the_agent_of_the_tutorial_holds_on_20_seeds():
    pytest.importorskip("gymnax")
    code = "\n".join(blocks(ROOT / "docs/tutorials/own_agent.md", "python"))
    exec(code.replace("seeds=3", "seeds=20"), found := {})
    assert len(found["score"].costs) == 20
    assert max(found["score"].costs) < 1.05 * esjax.tasks.reference(found["name"]).cost


def test_each_picture_has_a_script():
    listed = runpy.run_path(f"{ROOT}/experiments/pictures.py")["SOURCES"]
    assert all((ROOT / path).exists() for pair in listed.items() for path in pair)
    reported = {
        x for script in ROOT.glob("experiments/*/report.py") for x in pictures(script.parent)
    }
    found = pictures(ROOT / "docs") | pictures(ROOT / "experiments")
    assert found - reported == {ROOT / path for path in listed}


def pictures(folder):
    return set(folder.rglob("*.png"))


def example(name):
    return runpy.run_path(f"{ROOT}/experiments/examples/{name}.py")


def test_own_scan():
    found = example("own_scan")
    assert found["own"] == pytest.approx(float(found["built_in"]), rel=0.05)


def test_own_law():
    found = example("own_law")
    assert found["metrics"].cost.mean() == pytest.approx(found["best"].cost, rel=0.02)
    assert found["metrics"].nodes.arrived.mean(0) == pytest.approx([1, 1], rel=0.01)


def test_knowing_the_channel():
    found = example("knowing_the_channel")
    assert found["seeing"] < 0.8 * found["blind"]


@pytest.mark.slow
def test_evosax_beats_greedy():
    pytest.importorskip("evosax")
    found = example("evolve_with_evosax")
    assert found["evolved"] < found["greedy"]


@pytest.mark.slow
def test_drift_plus_penalty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = example("drift_plus_penalty")["results"]
    assert results.best("ours").gap_percent.between(0, 35).all()
    assert "over all 4 systems" in results.statement().splitlines()[-3]
    assert (tmp_path / "dpp.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "dpp.tex").read_text().count("optimum") == 4
