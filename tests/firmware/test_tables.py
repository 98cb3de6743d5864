import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.model.budget import splits
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.base import SystemSizes
from esjax.policies.table import TablePolicy
from tests import reference
from tests.systems import KEY, assert_law, markov, poisson

MAIN = """
#include <stdio.h>
#include "policy.h"
static unsigned words[16], *next;
static uint32_t draw(void) { return *next++; }
int main(void) {
    unsigned context, energy, i;
    uint32_t queues[2], action[2];
    printf("%d 0 0\\n", (int)(sizeof(p_rows) + sizeof(p_actions)));
    while (scanf("%u %u %u %u", &context, queues, queues + 1, &energy) == 4) {
        for (i = 0; i < 16; i++) if (scanf("%u", words + i) != 1) return 1;
        next = words;
        i = p_act(queues, energy, context, draw, action);
        printf("%u %u %u\\n", action[0], action[1], i);
    }
    return 0;
}
"""


def run_in_c(policy, states, folder):
    """The size of the two main tables, then (actions, seen) and the words for each state."""
    if not shutil.which("gcc"):
        pytest.skip("gcc is absent")
    (folder / "policy.h").write_text(esjax.export_c(policy, name="p */ ").text)
    (folder / "main.c").write_text(MAIN)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["gcc", *flags, "main.c", "-o", "main"], cwd=folder, check=True)
    words = np.random.default_rng(0).integers(2**32, size=(len(states), 16))
    text = " ".join(map(str, np.hstack([states, words]).ravel()))
    done = subprocess.run(folder / "main", input=text, text=True, capture_output=True, check=True)
    output = np.loadtxt(done.stdout.splitlines(), int)
    return output[0, 0], output[1:], words.astype(np.uint32)


def test_a_table_acts_as_in_python_in_every_state(tmp_path):
    policy = esjax.solve(markov()).policy
    states = np.argwhere(np.ones(policy.actions.shape[:-1]))
    size, found, _ = run_in_c(policy, states, tmp_path)
    np.testing.assert_array_equal(found[:, :2], policy.actions.reshape(-1, 2))
    assert size == esjax.export_c(policy).size


def test_a_randomized_table_acts_as_in_python_in_every_state(tmp_path):
    env = poisson([1, 1], 4, 4, 6)
    policy = esjax.solve(env, max_energy=1.0).policy
    states = np.tile(np.argwhere(np.ones(policy.actions.shape[:-1])), (20, 1))
    _, found, words = run_in_c(policy, states, tmp_path)

    def act(row, words):
        return policy.act(env, env.reset(KEY)._replace(queues=row[1:3], energy=row[3]), words)

    np.testing.assert_array_equal(found[:, :2], jax.jit(jax.vmap(act))(states, words))
    assert len(np.unique(found.reshape(20, -1), axis=0)) > 1


def test_an_aggregated_policy_acts_as_in_python_in_every_state(tmp_path):
    env, limits, rng = poisson(), np.array([0, 5, 10]), np.random.default_rng(0)
    options = [splits([limits] * 2, budget) for budget in limits]
    table = np.stack([x[rng.integers(len(x), size=(1, 3, 3))] for x in options], -2)
    policy = AggregatedPolicy(SystemSizes.of(env), jnp.array([0, 1, 4]), limits, table, spare=8)
    states = np.argwhere(np.ones((1, 15, 15, 15)))
    _, found, words = run_in_c(policy, states, tmp_path)

    def act(row, words):
        return policy.act(env, env.reset(KEY)._replace(queues=row[1:3], energy=row[3]), words)

    np.testing.assert_array_equal(found[:, :2], jax.jit(jax.vmap(act))(states, words))


def test_greedy_acts_in_a_state_never_seen(tmp_path):
    policy = TablePolicy(SystemSizes.of(poisson()), np.full((1, 15, 15, 15, 2), -1))
    _, found, _ = run_in_c(policy, [[0, 1, 2, 14]] * 5000, tmp_path)
    assert not found[:, 2].any()
    assert_law(found[:, :2], reference.capped_split(9, [1, 2], [9, 9]))
