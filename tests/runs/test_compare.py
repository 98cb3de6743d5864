"""Studies from Python."""

import re
import shutil
import sys
import types
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import esjax
from esjax.runs.report import figures, statistics
from tests.systems import SAMPLES, assert_same, poisson

ENV = poisson([0.6, 0.4], 4, 5, 8)
SHORT = {"eval_steps": 2000, "eval_envs": 4, "curve_points": 2, "warmup": 500}
RENDERED = figures.rendered  # which conftest.py replaces
ODD = r"=a_$b$ & 50% \c"


def above(level, env, state, key):
    return 2 * (state.queues > level)


class Above(esjax.Policy):
    level: float = 0.0

    def __call__(self, env, state, key):
        return above(self.level, env, state, key)


class Lowering(esjax.Learner):
    """It lowers a level by 1 in each update, from 3 or 4 by its seed."""

    form: str = "partial"

    default_steps, slots_per_update = 3, 1

    def init(self, env, key):
        return 3.0 + jax.random.bernoulli(key)

    def update(self, env, level):
        return level - 1, level

    def policy(self, env, level):
        if self.form == "partial":
            return Partial(above, level)
        if self.form == "closure":
            return lambda *given: above(level, *given)
        return esjax.Recurrent(
            lambda *_: level, lambda x, env, state, *_: (x, above(x, env, state, 0))
        )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    methods = {ODD: Above(), "NA": esjax.QLearning(), "best": "optimal"}
    sweep, out = {f"{ODD}.level": [0, 0.5, 3]}, tmp_path_factory.mktemp("study")
    return esjax.compare(ENV, methods, seeds=4, sweep=sweep, steps=20_000, out=out, **SHORT)


def test_the_tables_are_the_folders_and_names_stay_text(study):
    again = esjax.load_results(study.folder)
    assert again.runs.equals(study.runs)
    assert list(again.summary.policy[:3]) == [ODD, "NA", "best"]
    assert list(again.summary[f"{ODD}.level"].fillna(-1)) == [0, -1, -1, 0.5, 3]
    assert (len(study.runs), len(study.nodes), len(study.seed_curves)) == (20, 10, 8)
    assert len(study.curves) == 2
    assert_same(study.policy("NA", point=2), study.policy("NA"))
    row = study.runs.query("policy == 'NA' and seed == 2").iloc[0]
    assert row.exact_cost == pytest.approx(esjax.exact_cost(ENV, study.policy("NA", seed=2)), 1e-4)
    assert len(repr(study)) < 3100


def test_the_best_setting_and_its_ties_are_marked_and_a_baseline_is_shown_once(study):
    assert list(study.summary.setting) == ["best", "", "", "tied", ""]  # 0 and 0.5 act alike
    assert len(re.findall(r"^- +best ", str(study), re.MULTILINE)) == 1
    assert f"No best for {ODD}: no number of seeds would tell level = 0 from level = 0.5" in str(
        study
    )


def test_a_paired_difference_and_robust_averages_agree_with_scipy(study):
    runs = study.runs.query("point == 2 or policy == 'best'")
    costs = runs.pivot(index="seed", columns="policy", values="cost")
    test = stats.ttest_rel(costs[ODD], costs["best"])
    found = study.difference((ODD, {"level": 3}), "best").iloc[0]
    assert found.difference + found.difference_ci95 == pytest.approx(
        test.confidence_interval().high
    )
    assert (found.p_value, found.share_lower) == (pytest.approx(test.pvalue), 0)
    assert len(study.difference("NA", "best")) == 1
    row = study.summary.iloc[1]
    assert row.cost_median_low <= row.cost_median <= row.cost_median_high
    averages = statistics.robust_averages([1, 2, 3, 4, 5, 6, 20, 1000])
    assert (averages["cost_median"], averages["cost_iqm"]) == (4.5, 4.5)


def test_vector_figures_and_latex_keep_names_as_text(study, tmp_path):
    study.plot_learning(seeds=True).savefig(tmp_path / "f.svg")
    texts = ["".join(x.itertext()) for x in ElementTree.parse(tmp_path / "f.svg").iter()]
    assert f"{ODD}, level = 3" in texts
    assert r"=a\_\$b\$ \& 50\% \textbackslash{}c & level = 0 & $\mathbf{" in study.to_latex(
        tuned=False
    )
    assert study.to_latex() == (study.folder / "summary.tex").read_text()


def test_a_dict_scenario_gives_the_numbers_of_compare(study):
    system = {"data_buffer": 5, "energy_buffer": 8, "energy": {"kind": "poisson", "mean": 4}}
    system["data"] = [{"kind": "poisson", "mean": mean} for mean in np.array([0.6, 0.4])]
    policy = [{"kind": "q_learning", "steps": 20_000}]
    found = esjax.run({"system": system, "policy": policy, "run": SHORT | {"seeds": 4}})
    assert list(found.runs.cost) == list(study.runs.query("policy == 'NA' and point == 0").cost)
    assert found.folder is None


def test_batches_are_seeds_or_sweeps_and_environments_have_labels(no_exact_costs):
    levels = jnp.array([0.0, 1.0, 3.0])
    methods = {"seeds": esjax.batched(Above(levels)), "swept": esjax.stack(map(Above, levels))}
    found = esjax.compare({"a": ENV, "b": poisson([0.7, 0.4], 4, 5, 8)}, methods, **SHORT).runs
    assert list(found.system.unique()) == ["a", "b"]
    seeds, swept = (found[(found.policy == x) & (found.system == "b")] for x in methods)
    own = swept[swept["swept.level"] == np.asarray(levels)[swept.seed]]
    assert list(seeds.cost[:3]) == list(own.cost)
    with pytest.raises(esjax.InputError, match="seeds: is 4, but seeds is a batch of 3"):
        esjax.compare(ENV, methods, seeds=4)


@pytest.mark.slow
def test_a_learner_may_return_any_policy():
    methods = {form: Lowering(form) for form in ("partial", "closure", "recurrent")}
    methods["fixed"] = esjax.stack([Above(0.0), Above(1.0)])
    runs = esjax.compare(ENV, methods, seeds=4, **SHORT).runs
    costs = runs.pivot(index="seed", columns=["policy", "point"], values="cost")
    assert costs["partial"].equals(costs["closure"])
    assert costs["partial"].equals(costs["recurrent"])
    assert costs["fixed"].eq(costs["partial"][0], axis=0).any(axis=1).all()
    trained = esjax.train(ENV, Lowering(), jax.random.key(0), num_seeds=2, curve_points=0)
    assert float(trained.policy[1].args[0]) in (0, 1)
    assert len(repr(trained)) < 100


def test_a_changed_function_or_what_it_reads_is_never_taken_for_the_old(tmp_path, no_exact_costs):
    def rule(text, level=0):
        scope = {"LEVEL": level, "__name__": "__main__"}
        exec(f"def rule(env, state, key): return {text} * (state.queues > LEVEL)", scope)
        return {"mine": scope["rule"]}

    first = esjax.compare(ENV, rule(2), seeds=2, out=tmp_path, **SHORT)
    assert esjax.compare(ENV, rule(2), seeds=2, out=tmp_path, **SHORT).runs.equals(first.runs)
    for changed in (rule(7), rule(2, level=1)):
        with pytest.raises(esjax.InputError, match="overwrite"):
            esjax.compare(ENV, changed, seeds=2, out=tmp_path, **SHORT)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": [Above()]}, "methods: must be a dict"),
        ({"methods": {"a": Above}}, "a: must be a policy"),
        ({"methods": {"a": "optimum"}}, "did you mean"),
        ({"methods": {"a": lambda *_: jnp.ones(3, int)}}, "a.action"),
        ({"sweep": {"a.levle": [1]}}, "a.levle: is not a known key"),
        ({"sweep": {"a.level": ["high"]}}, "a.level: must be one number"),
        ({"sweep": {"energy_bufer": [1]}}, "did you mean 'energy_buffer'"),
        ({"eval_step": 5}, "eval_step: is not a known key"),
        ({"steps": {"b": 5}}, "steps.b: is not a known key"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, tmp_path):
    with pytest.raises(esjax.InputError, match=message):
        esjax.compare(ENV, out=tmp_path / "out", **{"methods": {"a": Above()}} | arguments)
    assert not (tmp_path / "out").exists()


def test_a_notebook_gets_a_bar_before_anything_is_compiled(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with pytest.raises(esjax.InputError):
        esjax.compare(ENV, {"a": "unknown"})
    assert "0%" in capsys.readouterr().err


@pytest.mark.parametrize("folder", ["traces_1", "folder_2"])
def test_a_folder_of_an_earlier_release_loads(folder, tmp_path):
    shutil.copytree(SAMPLES / folder / "done", tmp_path / "done")
    results = esjax.load_results(tmp_path / "done")
    means = results.runs.groupby(["policy", "point"], sort=False).cost.mean()
    assert list(means) == pytest.approx(list(results.summary.cost))
    assert list(results.summary.policy).count("greedy") == 1
    assert "greedy" in results.to_latex()
    assert results.plot_cost().axes


@pytest.mark.parametrize("labels", [("007", "1e3"), ("7", "NA"), ("true", "false"), (7, 8.5)])
def test_labels_come_back_as_they_were_given(labels, no_exact_costs):
    found = esjax.compare(dict.fromkeys(labels, ENV), {"a": Above()}, seeds=1, **SHORT)
    assert tuple(found.runs.system) == tuple(found.summary.system) == labels


class Worsening(Lowering):
    """Its last policy, at level -1, sends nothing once the first queue is long."""

    def init(self, env, key):
        return jnp.float32(2)

    def update(self, env, level):
        return level - 1, {}

    def policy(self, env, level):
        return Partial(stalling, level)


def stalling(level, env, state, key):
    return jnp.where((level < 0) & (state.queues[0] > 5), 0, 2 * (state.queues > 0))


def test_a_curve_is_not_shifted_by_its_end_and_needs_no_diagnostics(no_exact_costs):
    env = poisson([0.5, 0.5], 8, 7, 8)
    found = esjax.compare(env, {"mine": Worsening()}, seeds=4, eval_steps=20_000)
    exact = [esjax.exact_cost(env, Partial(stalling, level)) for level in (1, 0, -1)]
    assert list(found.curves.cost) == pytest.approx(exact, rel=0.1)


def test_a_sweep_of_three_keys_is_legible_and_a_missing_glyph_is_noted(
    tmp_path, capsys, monkeypatch, no_exact_costs
):
    monkeypatch.setattr(figures, "rendered", RENDERED)
    rule = {f"policy.速.{x}": [0.5, 2.0] for x in ("penalty", "battery_weight")}
    envs = {
        f"a rather long label for the system at {x}": poisson([x, 0.4], 4, 5, 8) for x in (0.6, 0.7)
    }
    methods = {"速": esjax.MaxWeight(), "greedy": "greedy", "best": "optimal"}
    results = esjax.compare(envs, methods, sweep=rule, seeds=2, out=tmp_path, **SHORT)
    table = str(results).partition("Means per")[0].splitlines()
    assert max(map(len, table)) <= 100
    assert sum(" best " in line for line in table) == 2
    assert [x.get_title() for x in results.plot_settings().axes if x.images] == [
        "速: cost per slot"
    ]
    assert capsys.readouterr().err.count("cannot draw '速'") == 1


def test_a_policy_that_always_asks_for_too_much_is_named(no_exact_costs):
    methods = {"wild": lambda env, state, key: state.queues + 6}
    results = esjax.compare(ENV, methods, seeds=2, **SHORT)
    assert "more than was allowed in 100% of the slots" in " ".join(str(results).split())
