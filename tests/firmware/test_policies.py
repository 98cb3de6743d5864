"""Compiled C, under the sanitizers, against the policy that it came from."""

import re

import jax
import numpy as np
import pytest

import esjax
from esjax.firmware import trial
from esjax.policies import amounts
from esjax.policies.base import SystemSizes
from tests.systems import KEY, SAMPLES, markov, poisson, uneven

pytestmark = pytest.mark.skipif(not trial.compiler(), reason="there is no C compiler")

STRICT = "-pedantic -Wall -Wextra -Werror -fsanitize=undefined,address -fno-sanitize-recover=all"
MANY = poisson(np.linspace(0.4, 1.9, 10), 33, 20, 60, energy_weight=0.05)


def assert_faithful(policy, env):
    found = trial.trial(policy, env, runs=128, warmup=200, steps=750, flags=STRICT.split())
    assert found.infeasible == 0
    assert found.cost == pytest.approx(found.python_cost, rel=0.01)


def searched(env):
    modes = amounts.all_mode_counts(env)
    weights = 2 * jax.random.normal(KEY, (amounts.num_weights(env.num_nodes, modes),))
    return amounts.AmountPolicy(SystemSizes.of(env), weights, modes)


@pytest.mark.parametrize(
    ("env", "make"),
    [
        (uneven(), lambda _: esjax.Greedy()),
        (poisson(), lambda _: esjax.Greedy("requirement")),
        (uneven(energy_buffer=2**30), lambda _: esjax.MaxWeight(battery_weight=0.5)),
        (MANY, lambda _: esjax.MaxWeight(battery_weight=3)),
        (poisson(rounding="stochastic", energy=6.5), esjax.MeanHarvest.of),
        (uneven(), searched),
        (markov(), searched),
    ],
)
def test_the_c_is_feasible_and_costs_what_the_policy_does(env, make):
    assert_faithful(make(env), env)


def test_a_released_policy_of_decomposed_exports():
    env = poisson([1, 1], 4, 3, 4)
    assert_faithful(esjax.load_policy(SAMPLES / "policies_1" / "separable.npz"), env)


def test_wild_inputs_give_a_feasible_action():
    text = esjax.export_c(esjax.MaxWeight(battery_weight=1), "p", env=uneven()).text
    rows = np.random.default_rng(0).choice([0, 1, 7, 255, 2**31, 2**32 - 1], (500, 11))
    with trial.compiled(text, 500, 1, STRICT.split()) as decide:
        actions = decide(rows)
    assert actions.any()
    assert np.all((actions >= 0) & (actions <= [3, 7]))
    assert np.all(actions.sum(1) <= np.minimum(rows[:, 6], 10))


def test_the_header_has_no_floats_and_no_heap_and_says_how_to_form_the_context():
    day = esjax.Trace(np.tile([0, 0, 4, 9, 9, 4, 0, 0], 3), period=8, phases=4)
    env = esjax.make_env(
        data=[esjax.Poisson(1)] * 2,
        energy=day,
        data_buffer=4,
        energy_buffer=9,
        channel=[None, esjax.Channel([2, 0.4], probabilities=[0.5, 0.5])],
    )
    text = esjax.export_c(searched(env), env=env).text
    words, code = " ".join(text.replace("*", " ").split()), re.sub(r"(?s)/\*.*?\*/", "", text)
    assert not re.search(r"float|double|alloc\(|\d\.\d", code)
    assert re.findall("#include.*", code) == ["#include <stdint.h>", "#include <avr/pgmspace.h>"]
    for phrase in ("(slots since midnight) 4 / 8", "harvest (4), channels[1] (2)", "signal"):
        assert phrase in words


def test_a_policy_that_needs_its_system_says_so():
    with pytest.raises(esjax.InputError, match="^env: is missing"):
        esjax.export_c(esjax.MaxWeight())
