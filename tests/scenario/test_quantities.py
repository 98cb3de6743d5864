import math

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

import esjax
from esjax import quantities
from esjax.quantities import ENERGY, POWER, RATE
from esjax.scenario import schema
from esjax.scenario.units import packets

SYSTEM = {
    "slot": "10 min",
    "data_buffer": 8,
    "energy_buffer": "2000 mAh * 3.7 V",
    "leakage": "3 % / month",
    "idle_energy": "0.02 mW",
    "data": [{"kind": "constant", "mean": "6 / hour"}, {"kind": "poisson", "mean": "4 / day"}],
    "conversion": [
        {"kind": "packets", "energy": "35 mJ", "most": 4},
        {"kind": "packets", "energy": "400 mJ", "most": 2},
    ],
    "energy": {"kind": "poisson", "mean": "1 mW"},
}


def checked(folder, **changes):
    return schema.check({"system": SYSTEM | changes, "policy": {"kind": "greedy"}}, folder)


@pytest.mark.parametrize(
    ("text", "dimension", "expected"),
    [
        ("2000 mAh * 3.7 V", ENERGY, 26_640),
        ("1 F from 2 V to 5 V", ENERGY, 10.5),
        ("0.5 Wh", ENERGY, 1800),
        ("6 \u00b5A * 3.3 V", POWER, 19.8e-6),
        ("1 / 10 min", RATE, 1 / 600),
        ("4 per day", RATE, 4 / 86_400),
    ],
)
def test_a_quantity(text, dimension, expected):
    assert quantities.parse("x", text, dimension) == pytest.approx(expected)


def test_a_system_in_slots_and_units(tmp_path):
    found = checked(tmp_path)
    env = found.jobs[0].system.scoring
    assert (found.scales[0].unit, env.energy_buffer) == (0.0175, 1_522_285)  # 2 and 22.9 units
    assert [x.tolist() for x in env.link.menus] == [[0, 2, 4, 6, 8], [0, 23, 46]]
    assert env.battery.idle_energy == pytest.approx(12 / 17.5)
    assert env.battery.leakage == pytest.approx(0.03 * 600 / (365.25 / 12 * 86_400), rel=0.02)
    assert [x.mean() for x in env.processes] == pytest.approx([1 + 4 / 144, 600 / 17.5])
    assert any("chose 17.5 mJ" in note for note in found.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energy_buffer": "2000 mAh"}, "system.energy_buffer: .* needs a voltage"),
        ({"energy_buffer": "3 W"}, 'system.energy_buffer: .*an energy such as "35 mJ"'),
        ({"energy_buffer": "1,5 J"}, "system.energy_buffer: .* has a comma"),
        ({"idle_energy": "2 mJ"}, "system.idle_energy: .*a power"),
        ({"idle_energy": 2}, "system.idle_energy: .*unless energy_unit is set"),
        ({"slot": None}, "system.conversion.0.energy: needs the length of a slot"),
    ],
)
def test_a_wrong_quantity_gets_one_line(tmp_path, changes, message):
    with pytest.raises(esjax.InputError, match=f"^{message}.*$"):
        checked(tmp_path, **changes)


@hypothesis.given(st.lists(st.floats(1e-4, 2), min_size=1, max_size=6))
def test_the_unit_changes_no_packets_cost_by_more_than_one_percent(costs):
    unit = packets.choose_unit([packets.Cost(x) for x in costs])
    assert all(math.isclose(round(x / unit) * unit, x, rel_tol=0.0101) for x in costs)


@pytest.mark.parametrize(
    ("heading", "reading", "setting"),
    [
        ("GHI (W/m2)", 500, {}),
        ("sun (J/cm2)", 180, {}),
        ("light (lux)", 6e4, {"unit": "1 W/m2 / 120"}),
    ],
)
def test_sunlight_is_converted_from_the_unit_that_its_file_shows(
    tmp_path, heading, reading, setting
):
    pytest.importorskip("pandas")
    rows = (f"2024-01-{1 + hour // 24:02}T{hour % 24:02}:00,{reading}\n" for hour in range(96))
    (tmp_path / "sun.csv").write_text(f"time,{heading}\n{''.join(rows)}")
    energy = {"kind": "trace", "file": "sun.csv", "panel": "50 mW", "efficiency": 0.8}
    env = checked(tmp_path, energy=energy | setting).jobs[0].system.scoring
    np.testing.assert_allclose(env.harvest.mean() * 0.0175, 0.5 * 0.05 * 0.8 * 600, 1e-5)
    if setting:
        with pytest.raises(esjax.InputError, match="system.energy.unit"):
            checked(tmp_path, energy=energy)
