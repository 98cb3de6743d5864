import collections
import json
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

import esjax
from esjax import cli
from esjax.scenario import schema
from tests.systems import ROOT, SAMPLES


def test_import_changes_no_setting_and_loads_nothing_heavy():
    code = """
import os, sys, jax
settings, variables, loaded = dict(jax.config.values), dict(os.environ), set(sys.modules)
import esjax
assert all(jax.config.values[name] == value for name, value in settings.items())
assert dict(os.environ) == variables
assert not {"matplotlib", "pandas", "tqdm", "gymnasium", "esjax.cli"} & (set(sys.modules) - loaded)
jax.config.update("jax_num_cpu_devices", 5)  # fails if a backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_class_name_is_defined_twice():
    names = collections.Counter(
        name
        for path in Path(esjax.__file__).parent.rglob("*.py")
        for name in re.findall(r"^ *class _*(\w+)[(:]", path.read_text("utf-8"), re.MULTILINE)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_a_missing_extra_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert cli.main(["trace", "sun.csv"]) == 2
    assert 'pip install ".[traces]"' in capsys.readouterr().err


def test_version_and_example(capsys):
    with pytest.raises(SystemExit):
        cli.main(["--version"])
    assert cli.main(["example"]) == 0
    assert capsys.readouterr().out == f"esjax {esjax.__version__}\n{schema.example()}"


def test_trace_command(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("a,b\n1,2\n1,\n1,6\n")
    assert cli.main(["trace", str(tmp_path / "log.csv"), "--column", "1", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert [facts[name] for name in ("rows", "missing", "min", "max", "mean")] == [3, 1, 2, 6, 4]


def test_export_command(capsys):
    assert cli.main(["export", str(SAMPLES / "policies_1" / "table.npz"), "--c"]) == 0
    printed = capsys.readouterr()
    assert f"#define ESJAX_POLICY_BYTES {printed.err.split()[-2]}\n" in printed.out
    assert cli.main(["export", str(SAMPLES / "policies_1" / "table.npz"), "--c", "--out", "."]) == 2
    assert cli.main(["export", str(SAMPLES / "policies_1" / "network.npz"), "--c"]) == 2


def test_the_source_distribution_holds_the_package_and_no_results(tmp_path):
    sdist = pytest.importorskip("hatchling.builders.sdist")
    (built,) = sdist.SdistBuilder(str(ROOT)).build(directory=str(tmp_path))
    with tarfile.open(built) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    assert {"esjax/scenario/example.toml", "esjax/firmware/c/act.h", "LICENSE"} <= names
    assert {name.split("/")[0] for name in names if "/" in name} == {"esjax"}


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {esjax.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {esjax.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
