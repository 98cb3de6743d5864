import copy
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import esjax
from esjax import cli, registry
from esjax.scenario import kinds, schema
from esjax.sizing import specification
from tests.systems import ROOT, assert_same

EXAMPLE = schema.example()


def checked(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return schema.check(schema.read(path), path.parent)


@pytest.mark.parametrize(
    "content",
    [
        EXAMPLE.encode("utf-8-sig"),
        EXAMPLE.replace("\n", "\r\n").encode("utf-16"),
        ("# caf\u00e9\n" + EXAMPLE).encode("cp1252"),
        EXAMPLE.replace("20_000_000", "2e7").replace("14", "14.0"),
        EXAMPLE.replace('"poisson"', '"Poisson"').replace("q_learning", "Q-Learning"),
        EXAMPLE.replace('"data.0.mean"', "system.data.0.mean"),
    ],
)
def test_ordinary_variants_are_the_clean_scenario(content, tmp_path):
    clean, other = (checked(tmp_path / "s.toml", x) for x in (EXAMPLE, content))
    assert (clean.names, clean.run) == (other.names, other.run)
    assert_same(*([(x.system[:2], x.method, x.plan) for x in y.jobs] for y in (clean, other)))


def named(name):
    return EXAMPLE.replace('kind = "greedy"', f'kind = "greedy"\nname = "{name}"')


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Жадная", "cp1251"),
        ("plan Б", "cp1251"),
        ("贪心", "gbk"),
        ("貪欲法", "cp932"),
        ("テスト", "cp932"),
        ("zachłanny", "cp1250"),
    ],
)
def test_a_name_in_a_code_page_is_shown_as_it_was_read(name, encoding, tmp_path):
    with pytest.warns(UserWarning, match="not UTF-8") as said:
        found = checked(tmp_path / "s.toml", named(name).encode(encoding))
    assert repr(found.names[0]) in str(said[0].message)
    assert checked(tmp_path / "s.toml", f"# {name}\n{EXAMPLE}".encode(encoding)).jobs


def test_a_wrong_guess_that_breaks_the_toml_is_named(tmp_path):
    with pytest.raises(esjax.InputError, match="not UTF-8"):
        checked(tmp_path / "s.toml", named("表").encode("cp932"))  # its second byte is a backslash


def test_a_western_name_is_kept_and_shown(tmp_path):
    with pytest.warns(UserWarning, match="'stratégie à 5 °C'; if that is wrong"):
        found = checked(tmp_path / "s.toml", named("stratégie à 5 °C").encode("cp1252"))
    assert found.names[0] == "stratégie à 5 °C"


def test_a_name_is_any_one_line(tmp_path):
    for name in ("plan\u00a0B", "\u2600\ufe0f \U0001f469\u200d\U0001f52c", "\U0001faab", "貪欲"):
        assert checked(tmp_path / "s.toml", named(name)).names[0] == name
    for name in (r"a\nb", r"a\u001b", "a\u2028b", "\u00a0"):
        with pytest.raises(esjax.InputError, match="name: must be one line"):
            checked(tmp_path / "s.toml", named(name))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "data_buffer",
            "data_bufer",
            "system.data_bufer: is not a known key; did you mean 'data_buffer'",
        ),
        ("[run]", "[runn]", "runn: is not a known key; did you mean 'run'"),
        (
            "steps = 20_000_000",
            "step = 5",
            "policy.1.step: is not a known key; did you mean 'steps'",
        ),
        ('"greedy"', '"gredy"', "policy.0.kind: 'gredy' is unknown; did you mean 'greedy'"),
        ("mean = 13", "mean = -13", "system.energy.mean: must be a number at least 0"),
        ("mean = 13", "mean = nan", "system.energy.mean: must be"),
        (", mean = 13", "", "system.energy.mean: is missing"),
        ("seeds = 4", "seeds = 0", "run.seeds: must be"),
        (
            'kind = "poisson", mean = 13',
            'kind = "autoregressive", matrix = 1.5, noise = { kind = "poisson", mean = 1 }',
            "system.energy.matrix: is unstable",
        ),
        ("data_buffer = 14", "data_buffer = 100000", "policy.1.kind: a table of 1.5e+11 states"),
        (
            '"data.0.mean"',
            '"data.2.mean"',
            "sweep.data.2.mean: data is a list, so a position from 0 to 1 must follow it, not '2'",
        ),
        ('"data.0.mean"', '"policy.ucb.beta"', "sweep.policy.ucb.beta: names no policy"),
        ("[sweep]", "[sweep]\nsystem.data.0.mean = [1]", "also sets system.data.0.mean"),
        ("[0.5, 1.0, 1.5, 2.0]", "[]", "sweep.data.0.mean: must be a list of one or more"),
        ("[0.5, 1.0, 1.5, 2.0]", str(list(range(3000))), "sweep: makes 3e+03 points"),
        ("steps = 20_000_000", "epsilon = [0.1, 0.2]", "policy.1.epsilon: must be one number"),
        (
            'kind = "poisson", mean = 13',
            'kind = "trace", file = "absent.csv"',
            "system.energy.file:",
        ),
        ("[system]", "format = 2\n[system]", "has scenario format 2"),
        ("seed = 0", "seed = ", "is not valid TOML"),
        ("seed = 0", "seed =\u00a00", r"column 7) in 'seed =\xa00'"),
        ("seed = 0", "seed = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("seed = 0", "a" + ".a" * 50_000 + " = 1", "nested too deeply"),
        ("seed = 0", "#" * 2**20, "larger than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_input_gets_one_line_and_status_2(old, new, message, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(EXAMPLE.replace(old, new), "utf-8")
    assert cli.main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_a_grid_over_system_and_policy_settings(tmp_path):
    text = EXAMPLE.replace("[sweep]", '[sweep]\n"policy.q_learning.epsilon" = [0.25, 0.5]')
    found = checked(tmp_path / "s.toml", text)
    assert found.points[5] == (0.5, 1.0)
    assert [job.method.epsilon for job in found.jobs if job.policy == 1] == [0.25] * 4 + [0.5] * 4


def test_settings_that_do_not_act_as_written_get_a_note(tmp_path):
    text = EXAMPLE + '[[policy]]\nkind = "combined_q_learning"\nbeta = 2\nsteps = 10\n'
    assert not checked(tmp_path / "s.toml", EXAMPLE).notes
    beta, steps = checked(tmp_path / "s.toml", text).notes
    assert "beta: has no effect where exploration is 'epsilon_greedy'" in beta
    assert "steps: 10 is rounded up to whole updates, 1000 slots" in steps


def test_a_trace_is_scored_on_the_part_held_out(tmp_path):
    (tmp_path / "sun.csv").write_text("GHI\n" + "1\n3\n" * 8)
    energy = 'kind = "trace", file = "sun.csv", mean = 4'
    found = checked(
        tmp_path / "s.toml",
        EXAMPLE.replace('kind = "poisson", mean = 13', energy).replace(
            '"optimal"', '"mean_harvest"'
        ),
    )
    training, scoring = (env.harvest for env in found.jobs[0].system.envs)
    assert (training.mean(), scoring.mean()) == (2, 4)
    assert scoring.amounts[scoring.counted > 0].mean() == 6


def test_the_traces_of_a_system_must_share_a_slot(tmp_path):
    (tmp_path / "log.csv").write_text("x\n" + "1\n" * 8)
    text = EXAMPLE.replace('"optimal"', '"mean_harvest"').replace(
        'kind = "poisson"', 'kind = "trace", file = "log.csv", step = 60'
    )
    assert checked(tmp_path / "s.toml", text).jobs
    with pytest.raises(esjax.InputError, match=r"system\.energy\.slot: is 120 s"):
        checked(tmp_path / "s.toml", text.replace("mean = 13", "mean = 13, slot = 120"))


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/**/*.toml")), ids=lambda path: path.name
)
def test_the_experiments_scenarios_are_valid(path):
    if "size" in (source := schema.read(path)):
        pytest.importorskip("pvlib")
        assert specification.SizingProblem(source, path.parent).env.num_nodes
    else:
        assert schema.check(source, path.parent).jobs


WORDS = [*registry.KINDS, *kinds.ARRIVALS, "kind", "mean", "steps", "noise", "partitions", "file"]
WORDS += ["data", "energy", "name", "data.0", "policy.0.split", "conversion.scale", "", "\n"]
VALUES = st.recursive(
    st.sampled_from([*WORDS, 0, 1, -1, 2.5, 1e300, 10**400, float("inf"), True]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=3)
    ),
    max_leaves=4,
)


def containers(node):
    yield node
    for child in node.values() if isinstance(node, dict) else node:
        if isinstance(child, dict | list):
            yield from containers(child)


@settings(max_examples=600)
@given(st.data())
def test_any_change_is_accepted_or_refused(data):
    source = tomllib.loads(EXAMPLE.replace("0.5, 1.0, 1.5, 2.0", "1.0"))
    for _ in range(data.draw(st.integers(1, 2))):
        node = data.draw(st.sampled_from([x for x in containers(source) if x]))
        keys = st.sampled_from(range(len(node)) if isinstance(node, list) else [*node] * 9 + WORDS)
        node[data.draw(keys)] = copy.deepcopy(data.draw(VALUES))
    try:
        assert schema.check(source, Path("absent")).jobs
    except esjax.InputError as error:
        assert ": " in str(error)  # noqa: PT017
