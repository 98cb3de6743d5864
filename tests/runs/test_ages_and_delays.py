"""The columns, the caution and the plot for ages and for percentiles of the delay."""

import csv

import pytest

from esjax import cli

# Energy is ample, so the nodes do not interact. The last can never afford an update.
SCENARIO = """
[system]
slot = "30 min"
data = [{ kind = "bernoulli", probability = 0.3 }, { kind = "age" }, { kind = "age", energy = 9 }]
energy = { kind = "constant", mean = 5 }
data_buffer = [40, 40, 6]
energy_buffer = 5
conversion = "linear"
peak_energy = 1
channel = [{ success = 0.6 }, { success = 0.5 }, {}]

[[policy]]
kind = "max_weight"

[run]
seeds = 2
eval_steps = 10000
"""


def test_adding_percentiles_to_a_finished_study(tmp_path, capsys):
    def run(more):
        (tmp_path / "s.toml").write_text(SCENARIO + more)
        assert not cli.main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")])

    def read(name):
        rows = csv.DictReader((tmp_path / "out" / f"{name}.csv").read_text().splitlines())
        return [{x: float(y) for x, y in row.items() if y[:1].isdigit()} for row in rows]

    run("")
    assert "the age of node 2 at its cap in 100% of the slots" in capsys.readouterr().out
    (before,), nodes = read("summary"), read("nodes")
    assert "delay_p90" not in before
    assert [x["age"] for x in nodes] == pytest.approx([0, 2, 6], rel=0.02)
    assert (before["age"], before["peak_age"]) == pytest.approx((4, 2), rel=0.02)

    run("percentiles = [90, 99]")
    (after,) = read("summary")
    # The delay exceeds k with the chance (4 / 7)^k, which is 0.107 at 4 and 0.0114 at 8.
    assert after.items() >= before.items()
    assert (after["delay_p90"], after["delay_p99"], after["delay_p99_hours"]) == (5, 9, 4.5)
    assert [x["delay_p90"] for x in read("results") + read("nodes")] == [5, 5, 5, 0, 0]
    shares = [x["share_above"] for x in read("delay_tail")[:3]]
    assert shares == pytest.approx([4 / 7, (4 / 7) ** 2, (4 / 7) ** 3], rel=0.04)
    assert (tmp_path / "out" / "delay_tail.png").exists() == (
        tmp_path / "out" / "cost.png"
    ).exists()
