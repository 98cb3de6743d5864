"""A design for a real year, against a plain simulation and a grid search in NumPy."""

import contextlib
import io
from pathlib import Path

import jax
import numpy as np
import pytest
import tomli_w

import esjax
from esjax import cli
from esjax.judging.simulation import Batch, Device, Simulation, Start
from esjax.scenario import schema
from esjax.sizing import assessment, reserve_family, specification
from esjax.sizing.parts import Design
from esjax.sizing.search import Search
from tests.sizing import grid_search
from tests.sizing.test_size import rows
from tests.systems import ROOT

pvlib = pytest.importorskip("pvlib")

NODES, WATTS = grid_search.random_nodes(1), 0.12
NAMES = ["=alarm", "_soil $x$", "camera */"]
SAND_POINT = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
JULY, OCTOBER = 181 * 24, 273 * 24


def source(**size):
    tables = grid_search.scenario(NODES, {"file": "pvlib:703165TY.csv"}, WATTS)
    tables["system"]["names"] = NAMES
    return tables | {"size": tables["size"] | size}


def output(*arguments, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert cli.main(list(map(str, arguments))) == status
    return text.getvalue()


@pytest.fixture(scope="module")
def harvest():
    """Millijoules in each hour, from July."""
    return np.roll(pvlib.iotools.read_tmy3(SAND_POINT)[0].ghi.to_numpy() * WATTS * 3600, -JULY)


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    """The folder and the text for a list of parts, with margins and an installation required."""
    folder = tmp_path_factory.mktemp("parts")
    battery = [
        {"name": f"+{x} F", "size": f"{x} F from 2.5 V to 3.8 V", "price": price}
        for x, price in ((2, 1.0), (9, 2.0), (10, 1.5), (100, 4.0))
    ]
    panel = [{"name": "@cell", "size": f"{WATTS} W", "price": 3.0}]
    tables = source(panel=panel, battery=battery, margins={"light": "10 %"}, installed="Oct")
    (folder / "s.toml").write_text(tomli_w.dumps(tables))
    return folder / "out", output("size", folder / "s.toml", "--out", folder / "out")


@pytest.mark.slow
def test_parts_and_nodes_keep_their_names_and_prices(sized):
    out, said = sized
    (row,) = rows(out / "frontier.csv")
    assert (row["panel_name"], row["battery_name"], row["price"]) == ("'@cell", "'+10 F", "4.5")
    assert [x["name"] for x in rows(out / "nodes.csv")] == ["'=alarm", *NAMES[1:]]
    assert all(name in said for name in [*NAMES, "@cell", "1 October at 30% charge", "worst week"])
    header = (out / "policy.h").read_text()
    assert all(x in header for x in ('"+10 F"', '"=alarm"', "EMPTY_MV 2500"))


@pytest.mark.slow
def test_the_margins_are_those_of_a_plain_simulation(sized, harvest):
    out, _ = sized
    margins = {x["margin"]: float(x["tolerated"]) / 100 for x in rows(out / "margins.csv")}
    assert margins["light"] >= 0.1
    assert margins["gauge"] >= 0.1  # spare capacity goes to this, though it was not required
    floors = 1000 * np.array([float(x["floor_joules"]) for x in rows(out / "nodes.csv")])
    battery = 1000 * float(rows(out / "frontier.csv")[0]["battery_joules"])

    def worst(light=0.1, capacity=0, traffic=0):
        nodes, held = NODES._replace(rates=NODES.rates * (1 + traffic)), battery * (1 - capacity)
        return grid_search.worst_ratios(nodes, harvest * (1 - light), held, [floors / held], 64)[0]

    for name in ("light", "capacity", "traffic"):
        assert worst(**{name: margins[name]}) <= 1.02 < worst(**{name: margins[name] + 0.06})


@pytest.mark.slow
def test_a_run_of_the_design_passes_and_one_with_no_floors_fails(sized, tmp_path):
    tables = schema.read(sized[0] / "design.toml") | {"run": {"seeds": 1, "eval_envs": 1}}
    tables["run"]["eval_steps"] = 8760
    tables["policy"].append(
        {"kind": "reserve", "name": "bare", "order": tables["policy"][0]["order"]}
    )
    (tmp_path / "d.toml").write_text(tomli_w.dumps(tables))
    lines = output("run", tmp_path / "d.toml", "--out", tmp_path / "out", status=1).splitlines()
    assert sum(x.startswith("design") and x.endswith("pass") for x in lines) == 7
    assert any(x.startswith("bare") and "outage" in x and x.endswith("FAIL") for x in lines)


def test_late_packets_are_counted_first_in_first_out():
    laws = {"data": [esjax.Bernoulli(0.2)], "energy": esjax.Constant(1)}
    link = {"conversion": esjax.Linear(1), "channel": esjax.Channel(success=0.5), "peak_energy": 1}
    env = esjax.make_env(**laws, **link, data_buffer=40, energy_buffer=2)
    device = Device(env, esjax.Reserve(), np.int32(2), np.int32(2), None, deadlines=(1, 4))
    totals = Batch(Simulation(device, jax.random.key(0), {}), Start()).advance([3] * 50 + [3000])
    late, sent = totals.late.sum((0, 1)), totals.sent.sum((0, 1))
    # In a Geo/Geo/1 queue, the delay exceeds k with the chance ((1 - p) / (1 - a))^k.
    np.testing.assert_allclose(late[:, 0] / sent[0], 0.625 ** np.array([1, 4]), rtol=0.05)


def test_a_flat_battery_is_counted_in_full_and_loses_what_arrives():
    """Idling takes a tenth of a unit, so the one unit that comes every 40 slots lasts for 10."""
    laws = {"data": [esjax.Constant(1)], "energy": esjax.Trace([1.001] + [0] * 39)}
    env = esjax.make_env(**laws, idle_energy=0.1, data_buffer=1000, energy_buffer=5)
    device = Device(env, esjax.Reserve(1), np.int32(5), np.int32(5), env.harvest.amounts[:, 0])
    totals = Batch(Simulation(device, jax.random.key(0), {}), Start()).advance([400])
    assert {*totals.outage.flat, *totals.dropped.flat} == {300}
    assert set(totals.longest_outage.flat) == {30}


def tuned(tables, watts, joules):
    """The problem, and its reserve rule as tuned from sending at once with this battery."""
    problem = specification.SizingProblem(tables, Path())
    search = Search(problem, lambda: None)
    start = Design(watts, round(joules / problem.unit), None, False, search.at_once)
    found = reserve_family.tune(search.evaluator, start, 1, search.top)
    assert found.passes
    return problem, found


def least(tables):
    problem = specification.SizingProblem(tables, Path())
    search = Search(problem, lambda: None)
    return problem, search.polished(search.point(WATTS, False, None))


@pytest.mark.slow
def test_the_battery_is_no_larger_than_a_grid_of_reserve_rules_needs(harvest):
    problem, point = least(source())
    found = 1000 * point.best.design.battery * problem.unit
    assert grid_search.least_battery(NODES, harvest, [1.5 * found, found / 1.05]) == 1.5 * found


@pytest.mark.slow
def test_a_percentile_asks_for_more_than_a_mean():
    strict = source(delay_p99={NAMES[2]: "8 h"})
    (_, loose), (problem, tight) = tuned(source(), WATTS, 15), tuned(strict, WATTS, 15)
    assert tight.design.battery > 1.1 * loose.design.battery
    assert 0.003 < tight.estimate.values[-1] < 0.01
    assert problem.targets.label(-1) == "camera */'s share later than 8 h"


@pytest.mark.slow
def test_tuning_is_not_trapped_where_a_node_can_just_pay_for_one_packet():
    """A smaller panel of 30.7 mW needs 21 J. Sending at once would need 55 J with this one."""
    camera = schema.read(ROOT / "experiments" / "sizing" / "camera.toml")
    problem, found = tuned(camera | {"size": camera["size"] | grid_search.AS_RECORDED}, 0.0779, 21)
    assert found.design.battery * problem.unit < 18


@pytest.mark.slow
def test_a_stricter_node_has_the_higher_floor_only_if_it_must():
    problem, found = tuned(source(), WATTS, 15)
    evaluator, battery = Search(problem, lambda: None).evaluator, 4 * found.design.battery
    rule = reserve_family.ReserveRule(np.array([0.3, 0.1, 0.2]) * battery // 1)
    outcome = evaluator.judge(found.design._replace(battery=battery, rule=rule))
    lowered = reserve_family.in_order(evaluator, outcome)
    assert lowered.passes
    assert list(assessment.Assessment(evaluator, outcome, {}).high_floors) == [0]
    np.testing.assert_array_equal(lowered.design.rule.floors, rule.floors[[1, 1, 2]])
