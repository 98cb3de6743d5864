"""Tuned against tuned: best settings, winners and ties, and their figures and tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import esjax
from esjax.runs.report import statistics, tuning
from esjax.runs.report.sweep_layout import SweepLayout
from tests.systems import poisson

ENV = poisson([0.6, 0.4], 4, 5, 8)
SHORT = {"eval_steps": 2000, "eval_envs": 4, "curve_points": 0, "warmup": 500, "progress": False}
LOADS = [0.4, 0.7]


class Above(esjax.Policy):
    level: float = 0.0

    def __call__(self, env, state, key):
        return 2 * (state.queues > self.level)


class Fickle(esjax.Policy):
    """It skips half of its turns, which its salt picks. So every salt is the same policy."""

    salt: float = 0.0

    def __call__(self, env, state, key):
        sends = jax.random.bernoulli(jax.random.fold_in(key, jnp.int32(self.salt)))
        return 2 * (state.queues > 0) * sends


def above(vector, env, state, key):
    return 2 * (state.queues > vector[0])


@pytest.fixture(scope="module")
def study():
    methods = {"a": Above(), "b": Above(), "twin": Above(), "best": "optimal"}
    sweep = {"data.0.mean": LOADS, "a.level": [2, 0, 1], "b.level": [3, 1]}
    return esjax.compare(ENV, methods, sweep=sweep, seeds=6, **SHORT)


def costs(study, policy, load, level=None):
    runs = study.runs[(study.runs.policy == policy) & (study.runs["data.0.mean"] == load)]
    return (runs if level is None else runs[runs[f"{policy}.level"] == level]).cost.to_numpy()


def test_best_has_each_method_at_its_best_setting_on_each_system(study):
    best = study.best()
    assert list(best.policy) == ["a", "b", "twin", "best"] * 2
    assert list(best.verdict) == ["best", "", "tied", "optimum"] * 2
    assert list(best["a.level"].dropna()) + list(best["b.level"].dropna()) == [0, 0, 1, 1]
    assert list(best.cost[1::4]) == pytest.approx([costs(study, "b", x, 1).mean() for x in LOADS])
    assert list(study.best(["b", "best"]).verdict) == ["best", "optimum"] * 2


def test_differences_are_of_best_settings_or_of_named_ones(study):
    for sides, levels in ((("a", "b"), (0, 1)), ((("a", {"level": 2}), "b"), (2, 1))):
        found = study.difference(*sides)
        tests = [stats.ttest_rel(*map(costs, [study] * 2, "ab", [x] * 2, levels)) for x in LOADS]
        assert list(found["data.0.mean"]) == LOADS
        assert list(found.p_value) == pytest.approx([x.pvalue for x in tests], rel=1e-3)
        ends = [x.confidence_interval().high for x in tests]
        assert list(found.difference + found.difference_ci95) == pytest.approx(ends)
    within = study.difference(("a", {"level": 1}), ("a", {"level": 0}))
    assert list(within.difference) == pytest.approx(list(study.difference("b", "a").difference))


def test_a_ranking_is_pooled_over_the_systems(study):
    ranking = study.ranking()
    assert list(zip(ranking.policy, ranking.verdict)) == [
        ("a", "best"),
        ("twin", "tied"),
        ("b", ""),
    ]
    ratios = [costs(study, "b", x, 1).mean() / costs(study, "a", x, 0).mean() for x in LOADS]
    assert ranking.excess_percent[2] == pytest.approx(100 * (np.mean(ratios) - 1))
    assert list(study.ranking("a")["a.level"]) == [0, 1, 2]
    assert "Best for a over all 2 systems: a.level = 0. Next is a.level = 1" in str(study)
    assert "No winner at data.0.mean = 0.4: no number of seeds would tell a from twin" in str(study)
    assert "Winner over all 2 systems: a. Next is b, worse by" in study.statement(["a", "b"])


def test_the_interval_of_a_margin_holds_the_true_one_when_its_denominator_is_noisy():
    generator, held = np.random.default_rng(0), 0
    for _ in range(200):
        leader = generator.normal(1, 0.05, (2, 10))  # (systems, seeds)
        rival = leader + generator.normal(1, 0.01, leader.shape)
        entrants = {
            name: [{"results.csv": [{"cost": x} for x in system]} for system in own]
            for name, own in (("leader", leader), ("rival", rival))
        }
        mean, half = tuning.Contest(entrants, 1).margin("rival", "leader")
        held += abs(mean - 100) <= half
    assert 182 <= held <= 198


def test_the_figure_has_a_line_and_a_band_for_each_tuned_method(study):
    (axes,) = study.plot_cost().axes
    assert axes.get_xlabel() == "mean data arrivals at node 0"
    assert [x.get_label() for x in axes.lines] == ["a", "b", "twin", "best"]
    assert len(axes.collections) == 4
    np.testing.assert_allclose(axes.lines[1].get_xydata().T, [LOADS, study.best("b").cost])

    left, middle, right = Figure().subplots(1, 3)
    assert study.plot_cost(ax=left, methods=["b", "best"], xlabel="load") is left.figure
    assert ([x.get_label() for x in left.lines], left.get_xlabel()) == (["b", "best"], "load")
    study.plot_settings(ax=middle, methods="a")
    assert middle.images[0].get_array().shape == (2, 3)
    with pytest.raises(esjax.InputError, match="ax: must be Matplotlib axes, 2 for"):
        study.plot_cost(ax=right, x="a.level")


def test_latex_bolds_each_winner_and_its_ties(study):
    rows = [line.split(" & ") for line in study.to_latex().splitlines() if "$" in line]
    assert [row[1] for row in rows if "mathbf" in row[3]] == ["a", "twin"] * 2
    assert len(rows) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.best(["twinn"]), "methods: 'twinn' is no method.*did you mean 'twin'"),
        (lambda x: x.difference(("a", {"level": 9}), "b"), "first.level: must be one of 2, 0, 1"),
        (lambda x: x.difference("a", ("b", {"lvl": 1})), "second: must be among b's"),
        (lambda x: x.plot_cost(x="load"), "x: must be one of the swept keys"),
        (lambda x: x.plot_settings(methods="twin"), "have no swept settings"),
    ],
)
def test_a_wrong_name_is_refused(call, message, study):
    with pytest.raises(esjax.InputError, match=message):
        call(study)


def test_20_identical_settings_do_not_beat_their_own_copy_with_one(no_exact_costs):
    # Each load is a trial of its own. On short runs, the salts differ much by luck.
    sweep = {"data.0.mean": np.linspace(0.3, 0.4, 4), "many.salt": range(1, 21)}
    methods, short = {"many": Fickle(), "one": Fickle()}, SHORT | {"eval_steps": 200}
    results = esjax.compare(ENV, methods, sweep=sweep, seeds=6, **short)
    scored = results.best("many").cost.to_numpy()
    each = results.summary.query("policy == 'many'").groupby("data.0.mean").cost
    luck = (each.mean() - each.min()).mean()
    assert abs(np.mean(scored - each.mean())) < 0.75 * luck
    assert "Winner over all 4 systems: many" not in str(results)
    assert "6 seeds cannot tell salt = " in str(results)


def row(policy, costs, **more):
    runs = [{"cost": cost} for cost in costs]
    return {"policy": policy, "cost": np.mean(costs), "cost_ci95": 0.0, "results.csv": runs} | more


def test_20_identical_settings_win_no_more_often_than_chance_allows(monkeypatch):
    monkeypatch.setattr(statistics, "robust_averages", lambda _: {})  # they are slow
    layout, wins, naive_wins, gains = SweepLayout(["many.k"], ["many", "one"]), 0, 0, []
    for *many, one in np.random.default_rng(0).normal(10, 1, (1000, 21, 10)):
        rows = [row("many", x, **{"many.k": k}) for k, x in enumerate(many)] + [row("one", one)]
        tuned, other = tuning.tuned(rows, layout)
        wins += other["verdict"] == ""
        gains.append(10 - tuned["cost"])
        luckiest = min(many, key=np.mean)
        naive_wins += statistics.p_value(luckiest - one) < 0.05 and luckiest.mean() < one.mean()
    assert wins < 50 < 150 < naive_wins
    assert abs(np.mean(gains)) < 4 * stats.sem(gains)


def test_the_seeds_that_are_said_to_be_needed_tell_settings_apart():
    rng = np.random.default_rng(0)
    few = 0.2 + stats.zscore(rng.normal(size=8), ddof=1)
    needed = statistics.seeds_needed(few, 0.05)
    tests = stats.ttest_1samp(rng.normal(0.2, 1, (needed, 2000)), 0)
    assert np.mean(tests.pvalue < 0.05) == pytest.approx(0.8, abs=0.05)


def test_an_unconverged_search_is_never_tied_and_its_weights_are_kept(tmp_path):
    search = esjax.CrossEntropy(policy=above, size=1, horizon=400, warmup=100, initial_std=1.0)
    options = SHORT | {"sweep": {"search.population": [16, 160]}, "steps": 240_000, "seeds": 3}
    results = esjax.compare(ENV, {"search": search}, out=tmp_path, **options)
    assert list(results.summary.generations) == [30, 3]
    assert list(results.summary.setting) == ["best", "unconverged"]
    assert "3 generations are too few" in str(results)

    policy = results.policy("search", seed=2)
    assert esjax.exact_cost(ENV, policy) == pytest.approx(results.runs.exact_cost[2], rel=1e-4)
    stored = esjax.load_results(tmp_path).policy("search", seed=2)
    assert stored.weights.tolist() == policy.weights.tolist()
    assert stored.weights != results.policy("search", seed=1).weights


def test_a_users_policy_has_its_exact_cost_and_its_deadlock_is_named(study):
    env = poisson([0.7, 0.4], 4, 5, 8)
    exact = study.best("b").exact_cost[1]
    assert exact == pytest.approx(esjax.exact_cost(env, Above(1.0)), rel=1e-4)

    def stalls(env, state, key):
        return jnp.where(state.queues[0] < 10, 7 * (state.queues > 0), 0)

    results = esjax.compare(poisson([0.5], 6.0, 12, 8), {"mine": stalls}, seeds=2, **SHORT)
    assert results.summary.exact_cost[0] == pytest.approx(12, rel=1e-3)
    assert "Caution: mine was simulated far from its exact long-run cost" in str(results)


def test_batteries_of_several_sizes_compile_once_and_change_no_result(compiled, no_exact_costs):
    def sized(env, state, key):  # it needs the size as a Python number
        return 2 * (state.queues > 0) * (state.energy > len(range(env.energy_buffer)) // 2)

    def runs(methods, sizes):
        compiled.clear()
        options = SHORT | {"seeds": 1, "steps": 8000, "sweep": {"energy_buffer": sizes}}
        return esjax.compare(ENV, methods, **options).runs.set_index(["energy_buffer", "policy"])

    methods = {"rule": "max_weight", "search": esjax.CrossEntropy(population=16)}
    together = runs(methods, [5, 7, 9])
    assert sum("advance" in name for name in compiled) == 1
    assert sum("measure" in name for name in compiled) <= 2
    alone = runs(methods, [7])
    assert list(together.loc[7].cost) == pytest.approx(list(alone.cost), rel=1e-5)
    assert runs({"sized": sized}, [5, 7]).cost.is_unique
