"""The keys of stored results change with what they depend on, and with nothing else."""

import dataclasses
import functools

import numpy as np
import pytest

import esjax
from esjax import Bernoulli, Poisson, registry
from esjax.arrays.pytree import Pytree
from esjax.model.arrivals.laws import Independent
from esjax.scenario import comparison

SKY = [[0.5, 0.5], [0.25, 0.75]]
BASE = {"data": [Bernoulli(0.5)] * 2, "energy": Bernoulli(0.25), "data_buffer": 3}
BASE |= {"energy_buffer": 4, "conversion": esjax.Linear(1)}
CHANGES = [
    {},
    {"data": [Bernoulli(0.5), Bernoulli(0.75)]},
    {"data": [Bernoulli(0.5), esjax.Age(energy=1)]},
    {"data": [Bernoulli(0.5), esjax.Age(energy=2)]},
    {"energy": Bernoulli(0.75)},
    {"energy": esjax.MarkovModulated(SKY, [Poisson(1), Poisson(2)])},
    {"energy": esjax.MarkovModulated(SKY, [Poisson(1), Poisson(3)])},
    {"energy": esjax.MarkovModulated(SKY[::-1], [Poisson(1), Poisson(3)])},
    {"energy": esjax.Trace(np.arange(8.0))},
    {"energy": esjax.Trace(np.arange(8.0), period=4, phases=2)},
    {"energy": esjax.Trace(np.ones(8))},
    {"data_buffer": [3, 2]},
    {"energy_buffer": 5},
    {"conversion": esjax.Linear(2)},
    {"conversion": esjax.Tabulated([0, 1, 2, 3, 4])},
    {"conversion": esjax.Log()},
    {"conversion": esjax.Log(), "rounding": "stochastic"},
    {"channel": esjax.Channel(gains=[1, 2], transition=SKY)},
    {"channel": esjax.Channel(gains=[1, 3], transition=SKY)},
    {"channel": esjax.Channel(gains=[1, 3], transition=SKY[::-1])},
    *({x: 0.125} for x in ("backlog_weight", "drop_weight", "energy_weight", "leakage")),
    *({x: 1} for x in ("idle_energy", "initial_energy", "peak_energy", "max_senders")),
]


def key(method="max_weight", **changes):
    env = esjax.make_env(**BASE | changes)
    return comparison.build(env, {"a": method}, None, None, {}).jobs[0].keys[0]


def test_systems_that_differ_have_different_keys():
    assert len({key(**x) for x in CHANGES}) == len(CHANGES)


def test_a_new_field_of_the_model_is_not_forgotten():
    """If this fails, add the field to `description.of_system`, unless it follows from others."""
    names = (
        "data harvest backlog_weight energy_weight drop_weight data_buffer energy_buffer link "
        "battery channels age_nodes max_senders member saturating_nodes"
    )
    assert {x.name for x in dataclasses.fields(esjax.Env)} <= set(names.split())


@pytest.mark.parametrize(
    ("method", "stored"),
    [
        ("max_weight", "18447e573a4e79d2f852"),
        (esjax.MaxWeight(battery_weight=2.0), "3a9a7b7e2b8067ea9f26"),
        (esjax.QLearning(), "b654e38d4667dbac2f81"),
        (esjax.CrossEntropy(), "bad1b4ff812a26cf14ac"),
    ],
)
def test_keys_are_those_of_format_4_whatever_the_classes_are_called(method, stored, request):
    """A change to one of these orphans users' folders, so it needs a migration."""
    for cls in (esjax.Env, Independent, esjax.MaxWeight, esjax.QLearning):
        request.addfinalizer(functools.partial(setattr, cls, "__name__", cls.__name__))
        cls.__name__ = "Renamed"
    assert key(method) == stored


def test_the_settings_of_built_in_methods_are_plain_data():
    for kind in registry.KINDS.values():
        public = [x for x in dataclasses.fields(kind.cls) if x.name[0] != "_"]
        classes = [x.type for x in public if isinstance(x.type, type)]
        assert not (kind.is_builtin and any(issubclass(x, Pytree) for x in classes)), kind.name
