"""`compare`'s sweep reaches the system, as a scenario's does."""

import pytest

import esjax
from esjax import Poisson
from esjax.runs.report.sweep_layout import SweepLayout
from esjax.scenario import comparison

SKY = [[0.9, 0.1], [0.2, 0.8]]
BASE = {"data": [Poisson(0.5)] * 2, "data_buffer": 4, "energy_buffer": 6}
BASE |= {"energy": esjax.MarkovModulated(SKY, [Poisson(3), Poisson(1)])}
BASE |= {"channel": esjax.Channel([1, 0.5], transition=SKY)}


def study(env, sweep=None):
    return comparison.build(env, {"a": "optimal"}, sweep, None, {})


@pytest.mark.parametrize(
    ("key", "value", "arguments"),
    [
        ("data.0.mean", 0.7, {"data": [Poisson(0.7), Poisson(0.5)]}),
        ("data.1", esjax.Constant(1), {"data": [Poisson(0.5), esjax.Constant(1)]}),
        ("system.energy_buffer", 9, {"energy_buffer": 9}),
        ("energy.laws.1.mean", 2, {"energy": esjax.MarkovModulated(SKY, [Poisson(3), Poisson(2)])}),
        ("conversion.scale", 2, {"conversion": esjax.Log(scale=2)}),
        ("data_buffer.1", 7, {"data_buffer": [4, 7]}),
        ("drop_weight.0", 3, {"drop_weight": [3, 0]}),
        ("channel.gains.1", 0.25, {"channel": esjax.Channel([1, 0.25], transition=SKY)}),
    ],
)
def test_a_swept_key_gives_the_system_that_make_env_would(key, value, arguments):
    swept = study(esjax.make_env(**BASE), {key: [value]})
    assert swept.results == study(esjax.make_env(**BASE | arguments)).results
    assert swept.results != study(esjax.make_env(**BASE)).results


def test_a_models_fields_are_swept():
    swept = study(esjax.models.Throughput(), {"probability": [0.3], "energy_buffer": [4]})
    assert swept.results == study(esjax.models.Throughput(0.3, energy_buffer=4)).results


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"data.0.man": [1]}, "sweep.data.0.man: the system has no 'man' there; did you mean"),
        ({"data.2.mean": [1]}, "data is a list, so a position from 0 to 1"),
        ({"data.0.mean": [-1]}, "mean: must be a number at least 0"),
        ({"energy_buffer.size": [1]}, "shorten the key"),
    ],
)
def test_a_wrong_key_or_value_is_named(sweep, message):
    with pytest.raises(esjax.InputError, match=message):
        study(esjax.make_env(**BASE), sweep)


def test_labels_that_are_a_keys_values_name_the_axis():
    def title(labels):
        envs = {x: esjax.make_env(**BASE | {"energy_buffer": y}) for x, y in zip(labels, (4, 8))}
        return SweepLayout.of(study(envs)).title("system")

    assert (title([4, 8]), title(["small", "large"])) == ("battery size", "environment")
