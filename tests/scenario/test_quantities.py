import contextlib
import math
import random
import re

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

import esjax
from esjax import quantities
from esjax.quantities import ENERGY, IRRADIANCE, PER_ENERGY, POWER, RATE, TIME
from esjax.scenario import schema
from esjax.scenario.units import packets
from tests.traces.scenarios import INPUTS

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


QUANTITIES = [
    ("2000 mAh * 3.7 V", ENERGY, 26_640),
    ("1 F from 2 V to 5 V", ENERGY, 10.5),
    ("0.5 Wh", ENERGY, 1800),
    ("6 \u00b5A * 3.3 V", POWER, 19.8e-6),
    ("1 / 10 min", RATE, 1 / 600),
    ("4 per day", RATE, 4 / 86_400),
    ("2000mAh 3.7V", ENERGY, 26_640),
    ("2000 mAh (3.7 V)", ENERGY, 26_640),
    ("(2 + 3) J", ENERGY, 5),
    ("(2 V)^2 * 1 F / 2", ENERGY, 2),
    ("1 000 J", ENERGY, 1000),
    ("10³ J", ENERGY, 1000),
    ("2 mJ / byte * 50 bytes", ENERGY, 0.1),
    ("2 uJ / bit * 50 bytes", ENERGY, 8e-4),
    ("20 uA 3.3V", POWER, 66e-6),
    ("10 MIN", TIME, 600),
    ("1 Hr", TIME, 3600),
    ("1h 30min", TIME, 5400),
    ("every 10 min", RATE, 1 / 600),
    ("4 a day", RATE, 4 / 86_400),
    ("6 samples/hour", RATE, 1 / 600),
    ("6 h⁻¹", RATE, 1 / 600),
    ("0.5 EUR/Wh", PER_ENERGY, 0.5 / 3600),
    ("MJ m-2 d-1", IRRADIANCE, 1e6 / 86_400),
]


@pytest.mark.parametrize(("text", "dimension", "expected"), QUANTITIES)
def test_a_quantity(text, dimension, expected):
    assert quantities.parse("x", text, dimension) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("35 mj", 'did you mean "35 mJ"'),
        ("2000 mah 3.7 v", 'did you mean "2000 mAh 3.7 V"'),
        ("2 J 3 J", "needs an operator"),
        ("30 J (50 %)", "needs an operator"),
        ("10₃ J", "unknown unit"),
        ("35 EUR mJ", "unknown unit"),
    ],
)
def test_an_energy_that_could_be_misread_is_refused(text, cause):
    with pytest.raises(esjax.InputError, match=re.escape(cause)):
        quantities.parse("x", text, ENERGY)


@pytest.mark.parametrize("text", ["15min", "15m", "1H", "1D", "1h30m", "90S", "0 days 00:15:00"])
def test_a_slot_may_be_written_as_for_pandas(text):
    pandas = pytest.importorskip("pandas")
    expected = pandas.Timedelta(text.lower().replace("d", "D")).total_seconds()
    assert quantities.duration("slot", text) == expected


def test_every_mutation_of_a_quantity_is_parsed_or_refused():
    rng, parsed = random.Random(0), 0
    pieces = [
        *"()^*/+-.,%e09_ ²⁻₃½€\x00\ud800",
        "1e999",
        "^999",
        "/0",
        "nan",
        "dBm",
        "degC",
        "slot",
    ]
    pieces += [word for text, *_ in QUANTITIES for word in text.split()]
    for _ in range(2000):
        text, dimension, _ = rng.choice(QUANTITIES)
        for _ in range(rng.randint(1, 3)):
            start = rng.randint(0, len(text))
            text = text[:start] + rng.choice(pieces) + text[start + rng.randint(0, 2) :]
        with contextlib.suppress(esjax.InputError):
            assert 0 <= quantities.parse("x", text, dimension, slot=600) < math.inf
            parsed += 1
    assert parsed > 50


def test_a_superscript_in_a_scenario():
    found = schema.check(schema.read(INPUTS / "superscript.toml"), INPUTS)
    joules = found.jobs[0].system.scoring.energy_buffer * found.scales[0].unit
    assert joules == pytest.approx(1000, abs=0.02)


def test_leakage_compounds_as_the_manual_says(tmp_path):
    leakage = checked(tmp_path, leakage="50 % / day").jobs[0].system.scoring.battery.leakage
    assert (1 - leakage) ** 144 == pytest.approx(0.607, abs=5e-4)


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
        ({"channel": []}, "system.channel: must be one value, or a list of 2"),
    ],
)
def test_a_wrong_quantity_gets_one_line(tmp_path, changes, message):
    with pytest.raises(esjax.InputError, match=f"^{message}.*$"):
        checked(tmp_path, **changes)


@hypothesis.given(st.lists(st.floats(1e-4, 2), min_size=1, max_size=6))
def test_the_unit_changes_no_packets_cost_by_more_than_one_percent(costs):
    unit = packets.choose_unit([packets.PacketCost(x) for x in costs])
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
