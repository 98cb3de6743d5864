import shutil

import pytest

import esjax
from esjax import cli
from esjax.firmware import trial

SCENARIO = """
[system]
slot = "1 min"
energy_unit = "2 mJ"
data_buffer = 14
energy_buffer = 14
data = [{ kind = "poisson", mean = 1.5 }, { kind = "poisson", mean = 1 }]
energy = { kind = "poisson", mean = 13 }
[run]
seeds = 2
eval_steps = 5000
warmup = 500
[[policy]]
kind = "greedy"
[[policy]]
kind = "max_weight"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    (folder / "s.toml").write_text(SCENARIO)
    assert cli.main(["run", str(folder / "s.toml"), "--out", str(folder / "out")]) == 0
    return folder


def export(path, capsys, *more):
    capsys.readouterr()
    return cli.main(["export", str(path), "--c", *map(str, more)]), *capsys.readouterr()


def test_a_rule_is_saved_and_exported_with_its_rounded_cost(folder, capsys):
    status, header, said = export(folder / "out/policies/max_weight.npz", capsys)
    assert (status, "warning" in said) == (0, False)
    assert "A slot is 60 s. A unit of energy is 2 mJ." in header
    if not trial.compiler():
        pytest.skip("there is no C compiler")
    cost = float(said.split("as rounded to integers it costs ")[1].split()[0])
    assert cost == pytest.approx(1.41, rel=0.1)  # near the optimum of 1.35


def test_a_poor_policy_gets_a_warning_and_a_lone_file_needs_its_scenario(
    folder, capsys, monkeypatch
):
    monkeypatch.setattr(trial, "compiler", list)
    status, header, said = export(folder / "out/policies/greedy.npz", capsys)
    assert status == 0
    assert "far above" in said
    assert "was not measured: no C compiler" in said
    lone = shutil.copy(folder / "out/policies/greedy.npz", folder)
    status, _, said = export(lone, capsys)
    assert (status, said.count("\n")) == (2, 1)
    assert said.startswith("esjax: --scenario: is missing")
    assert export(lone, capsys, "--scenario", folder / "s.toml")[:2] == (0, header)


def test_a_scenario_takes_a_saved_policy_and_knows_when_it_changes(folder, tmp_path, capsys):
    text = SCENARIO[: SCENARIO.index("[[policy]]")] + '[[policy]]\nkind = "saved"\nfile = "p.npz"'
    (tmp_path / "s.toml").write_text(text)
    command = ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]
    assert cli.main(command) == 2
    assert "policy.0.file" in capsys.readouterr().err
    esjax.save_policy(esjax.MaxWeight(), tmp_path / "p.npz")
    assert cli.main(command) == 0
    ours, theirs = (
        (x / "out/summary.csv").read_text().splitlines()[-1] for x in (tmp_path, folder)
    )
    assert ours.split(",")[1:] == theirs.split(",")[1:]
    esjax.save_policy(esjax.MaxWeight(battery_weight=1), tmp_path / "p.npz")
    assert cli.main(command) == 2
