"""The code in the manual and the examples runs, and the manual's links lead somewhere."""

import re
import runpy

import pytest

from esjax.scenario import schema
from tests.systems import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NEEDS = {"agents.md": ("gymnax", "gymnasium"), "traces.md": ("pvlib",)}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    for module in NEEDS.get(page.name, ()):
        pytest.importorskip(module)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    runpy.run_path("page.py")
    (tmp_path / "sun.csv").write_text("time,GHI\n" + "".join(f"{h}:00,{h}\n" for h in range(24)))
    for text in blocks(page, "toml"):
        assert schema.check(schema.parse(text, page.name), tmp_path).jobs
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
        assert link.startswith("https://") or (page.parent / link).exists()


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


def test_drift_plus_penalty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = example("drift_plus_penalty")["results"].summary.set_index("policy")
    assert 0 < summary.loc["dpp"].gap_percent.min() < 30
    assert summary.loc["decomposed"].gap_percent.max() < 5
    assert (tmp_path / "dpp.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "dpp.tex").read_text().count("optimum") == 1
