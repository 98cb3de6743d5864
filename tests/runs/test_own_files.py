"""A study touches only the files that it wrote, and deletes none until it has finished."""

import shutil
import tomllib

import pytest

import esjax
from esjax import cli
from tests.systems import SAMPLES, poisson

ENV = poisson([0.6, 0.4], 4, 5, 8)
RULES = esjax.MaxWeight(battery_weight=[0.0, 1.0])  # as seeds, they are a file each
SEEDS = {"q": esjax.batched(RULES)}


@pytest.fixture
def compare(tmp_path):
    settings = {"eval_steps": 500, "eval_envs": 2, "warmup": 10, "seeds": 2, "progress": False}
    return lambda methods, **more: esjax.compare(ENV, methods, out=tmp_path, **settings | more)


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def saved(path):
    return {"kind": "saved", "file": str(path)}


def test_overwriting_deletes_our_files_and_no_copy_of_them(compare, tmp_path):
    compare(SEEDS)
    ours = [tmp_path / "policies/q_seed1.npz", next(tmp_path.glob("records/*"))]
    copies = [ours[0].with_stem(x) for x in ("q_seed1_deployed", "q_seed7", "Q_SEED9")]
    copies += [ours[1].with_stem(ours[1].stem + "_copy"), tmp_path / "delay_tail.png"]
    for copy in copies:
        copy.write_text("mine")
    compare({"other": esjax.MaxWeight(battery_weight=3.0)}, overwrite=True)
    assert [x.read_text() for x in copies] == ["mine"] * 5
    assert not any(x.exists() for x in ours)


@pytest.mark.parametrize("name", ["policies/rule.npz", "curves.csv", "cost.png"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_users_file_under_a_results_name_is_refused(name, overwrite, compare, tmp_path):
    (tmp_path / "policies").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(esjax.InputError, match=f"{name}: was not written by esjax"):
        compare({"rule": RULES[0]}, overwrite=overwrite)
    assert (tmp_path / name).read_text() == "mine"
    assert not (tmp_path / "records").exists()


def test_a_file_of_ours_that_the_user_has_changed_is_kept(compare, tmp_path):
    compare(SEEDS)
    for name in ("summary.tex", "policies/q_seed0.npz"):
        (tmp_path / name).write_text("edited")
    (tmp_path / "nodes.csv").unlink()
    (tmp_path / "nodes.csv").symlink_to(tmp_path / "policies/q_seed0.npz")
    results = compare({"other": RULES[0]}, overwrite=True)
    assert (tmp_path / "summary.tex").read_text() == results.to_latex()
    for name in ("summary.kept1.tex", "policies/q_seed0.npz"):
        assert (tmp_path / name).read_text() == "edited"


def test_a_run_json_that_is_not_ours_is_kept(compare, tmp_path):
    (tmp_path / "run.json").write_text("[1]")
    with pytest.raises(esjax.InputError, match="no readable run.json"):
        compare(SEEDS)
    compare(SEEDS, overwrite=True)
    assert (tmp_path / "run.kept1.json").read_text() == "[1]"


def test_a_saved_input_outlives_the_method_that_wrote_it(compare, tmp_path):
    compare(SEEDS)
    before = (file := tmp_path / "policies/q_seed1.npz").read_bytes()
    compare(SEEDS | {"best": saved(file)})
    changed = esjax.batched(esjax.MaxWeight(battery_weight=[0.0, 2.0]))
    with pytest.raises(esjax.InputError, match="q_seed1.npz: is an input of this study"):
        compare({"q": changed, "best": saved(file)}, overwrite=True)
    compare({"best": saved(file)}, overwrite=True)
    compare({"other": RULES[0]}, overwrite=True)
    assert file.read_bytes() == before
    assert {x.name for x in tmp_path.glob("policies/*")} == {"q_seed1.npz", "other.npz"}


def test_a_saved_input_under_its_own_name_stays_the_users(compare, tmp_path):
    (tmp_path / "policies").mkdir()
    esjax.save_policy(RULES[1], file := tmp_path / "policies/best.npz")
    assert compare({"best": saved(file)}).policy("best").battery_weight == 1
    compare({"other": RULES[0]}, overwrite=True)
    assert file.exists()


def test_no_two_methods_share_a_file(compare):
    names = ["q seed1", "Rule", "rule", "rule!"]
    methods = {x: esjax.MaxWeight(battery_weight=2.0 + i) for i, x in enumerate(names)}
    results = compare(SEEDS | methods)
    assert [results.policy(x, seed=1).battery_weight for x in ["q", *names]] == [1, 2, 3, 4, 5]
    assert len({x.lower() for x in results.runs.file}) == 6


@pytest.mark.parametrize("keeps", [{}, SEEDS])
def test_a_study_that_is_refused_midway_leaves_the_folder_whole(keeps, compare, tmp_path):
    first = compare(SEEDS)
    before = contents(tmp_path)
    impossible = {"other": RULES[0], "best": {"kind": "optimal", "max_loss": 1e-12}}
    with pytest.raises(esjax.InputError, match="max_loss"):
        compare(keeps | impossible, overwrite=True)
    assert contents(tmp_path).items() >= before.items()
    assert compare(SEEDS).runs.equals(first.runs)


def test_overwriting_a_folder_of_format_3_spares_the_users_copy(compare, tmp_path):
    shutil.copytree(SAMPLES / "compare_3" / "done", tmp_path, dirs_exist_ok=True)
    copy = tmp_path / "policies/q_point0_seed1_deployed.npz"
    shutil.copy(tmp_path / "policies/q_point0_seed1.npz", copy)
    compare({"other": RULES[0]}, overwrite=True)
    assert {x.name for x in tmp_path.glob("policies/*")} == {copy.name, "other.npz"}
    assert len(list(tmp_path.glob("records/*"))) == 2


@pytest.fixture
def sized(tmp_path):
    shutil.copytree(SAMPLES / "sizing_3", tmp_path, dirs_exist_ok=True)
    return tmp_path / "done"


def test_a_sizing_folder_keeps_a_users_files(sized, tmp_path, monkeypatch, capsys):
    def size(out, *flags):
        return cli.main(["size", str(tmp_path / "site.toml"), "--out", str(out), *flags])

    with open(tmp_path / "site.toml", "a") as site:
        site.write("incomplete_weather = true\n")  # it has 28 days of April
    (tmp_path / "policy.h").write_text("mine")
    assert size(tmp_path, "--overwrite") == 2
    assert "policy.h: was not written by esjax" in capsys.readouterr().err
    assert (tmp_path / "policy.h").read_text() == "mine"

    def refuse(*_):
        raise esjax.InputError("size: cannot be done")

    before, site = contents(sized), (tmp_path / "site.toml").read_text()
    (tmp_path / "site.toml").write_text(site.replace("10 %", "9 %"))
    monkeypatch.setattr("esjax.sizing.search.Search.point", refuse)
    assert size(sized, "--overwrite") == 2
    assert contents(sized).items() >= before.items()


def test_a_failed_target_is_the_commands_status_and_warns_the_export(sized, capsys, monkeypatch):
    monkeypatch.setattr("esjax.firmware.trial.compiler", list)  # so that no header is tried
    design = sized / "design.toml"
    design.write_text(design.read_text().replace("10 %", "0.0001 %"))
    assert cli.main(["run", str(design), "--out", str(sized / "judged")]) == 1
    assert not esjax.load_results(sized / "judged").passed
    assert cli.main(["export", str(sized / "judged/policies/design.npz"), "--c"]) == 0
    assert "failed its target for node 0's loss" in capsys.readouterr().err


def test_a_design_that_is_checked_in_its_own_folder_is_not_deleted(sized):
    design = (sized / "design.toml").read_bytes()
    results = esjax.run(sized / "design.toml", out=sized, overwrite=True)
    assert results.passed == results.verdicts.passed.all() != ("FAIL" in str(results))
    assert (sized / "design.toml").read_bytes() == design
    assert esjax.scenario.schema.check(tomllib.loads(design.decode()), sized).names == ["design"]
