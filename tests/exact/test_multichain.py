"""Runs that can end up in several ways, and chains that all but never mix."""

import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax import Constant, MarkovModulated, Poisson
from esjax.exact import env_mdp, markov_chain
from esjax.exact.env_mdp import EnvMdp
from esjax.interface.objective import Objective
from esjax.policies.base import SystemSizes
from esjax.policies.table import TablePolicy
from tests import reference
from tests.systems import built

NODE = reference.Node([0.6, 0.3, 0.1], 3, lambda x: x // 2, drop_weight=2.0)
HARVESTS = [0.1, 0.2, 0.3, 0.4], [0.5, 0.5], [1.0]


def one_node(energy, data=None):
    sizes = {"data_buffer": 3, "energy_buffer": 4, "conversion": NODE.bits, "drop_weight": 2.0}
    return esjax.make_env(data=data or esjax.Categorical(NODE.arrivals), energy=energy, **sizes)


def settling(chances, laws, rate=1.0):
    """Mode 0 passes at this rate into one of the modes with these laws, and that one lasts."""
    moves = np.eye(len(laws) + 1)
    moves[0] = [1 - rate, *np.multiply(rate, chances)]
    return MarkovModulated(moves, [Poisson(1.0), *map(esjax.Categorical, laws)])


@pytest.mark.parametrize(("rate", "on_device"), [(1, False), (2**-12, False), (0.5, True)])
def test_lasting_modes_cost_the_mean_of_their_own_optima(rate, on_device, monkeypatch):
    monkeypatch.setattr(env_mdp, "NUMPY_STATES", 0 if on_device else env_mdp.NUMPY_STATES)
    sky, loads = [0.6, 0.3, 0.1], [NODE.arrivals, [0.9, 0.1]]
    env = one_node(settling(sky, HARVESTS, rate), settling([0.25, 0.75], loads))
    optima = [
        [reference.optimum([NODE._replace(arrivals=x)], reference.Battery(y, 4)) for x in loads]
        for y in HARVESTS
    ]
    expected, best = np.dot(sky, optima) @ [0.25, 0.75], esjax.solve(env)
    assert best.converged
    assert best.lower <= expected <= best.upper
    assert best.cost == pytest.approx(expected, rel=1e-5)
    assert esjax.exact_cost(env, best.policy) == pytest.approx(expected, rel=1e-5)


def test_two_cycles_that_lock_in_or_out_of_step():
    moves = [[0, 0.75, 0.25], [0, 0, 1], [0, 1, 0]]
    data = MarkovModulated(moves, [Constant(0), Constant(1), Constant(0)])
    energy = MarkovModulated([[0, 1], [1, 0]], [Constant(1), Constant(0)])
    sizes = {"data_buffer": 2, "energy_buffer": 1, "conversion": esjax.Linear(), "leakage": 1.0}
    # Out of step, each bit waits one slot of every two for its energy.
    best = esjax.solve(esjax.make_env(data=data, energy=energy, **sizes))
    assert best.converged
    assert best.cost == pytest.approx(0.75 * 0.5)


def test_a_limit_holds_on_average_over_lasting_modes():
    env = one_node(settling([0.5, 0.5], HARVESTS[::2]))
    # The dead harvester spends nothing, so the other may spend twice the limit.
    alive = reference.optimum([NODE], reference.Battery(HARVESTS[0], 4), max_energy=0.8)
    dead = reference.optimum([NODE], reference.Battery(HARVESTS[2], 4))
    assert esjax.solve(env, max_energy=0.4).cost == pytest.approx((alive + dead) / 2, rel=1e-4)


def test_spells_too_long_for_the_bounds_give_the_policys_cost():
    leave = 2.0**-30
    moves = [[1 - leave, leave], [3 * leave, 1 - 3 * leave]]
    env = one_node(MarkovModulated(moves, [*map(esjax.Categorical, HARVESTS[:2])]))
    apart = [reference.optimum([NODE], reference.Battery(x, 4)) for x in HARVESTS[:2]]
    best = esjax.solve(env, max_sweeps=300)
    assert best.cost == pytest.approx(np.dot([0.75, 0.25], apart), rel=1e-6)
    assert best.lower <= best.cost <= best.upper


def cost_by_matrix_powers(node, battery, table):
    """A table's cost from the start, from a high power of its lazy transition matrix."""
    rows, costs = [], []
    for queue, charge in np.ndindex(table.shape):
        law, cost = reference.node_law(node, queue, 0, table[queue, charge])
        rows.append(
            np.kron(law[:, 0], reference.battery_law(battery, charge - table[queue, charge]))
        )
        costs.append(cost)
    power = (np.eye(len(rows)) + rows) / 2
    for _ in range(60):
        power = power @ power
        power /= power.sum(1, keepdims=True)
    return power[0] @ costs


@pytest.mark.parametrize("few", [0, 5000])
@pytest.mark.parametrize("seed", range(4))
def test_any_table_costs_what_powers_of_its_matrix_say(seed, few, monkeypatch):
    # The queue grows until the battery is full, and then stays wherever chance has taken it.
    monkeypatch.setattr(markov_chain, "_FEW", few)
    node = reference.Node([0, 1], 7, lambda x: x, drop_weight=1.0)
    battery, rng = reference.Battery([0, 0.5, 0.5], 5), np.random.default_rng(seed)
    table = np.minimum(rng.integers(2, size=(8, 6)), np.arange(6))
    table[:4], table[:, -1] = 0, 1
    env = built([node], battery)
    policy = TablePolicy(SystemSizes.of(env), table[None, ..., None], complete=True)
    chain, _ = EnvMdp(env, Objective()).chain(policy)
    assert len(chain.closed_classes) > 1
    expected = cost_by_matrix_powers(node, battery, table)
    assert esjax.exact_cost(env, policy) == pytest.approx(expected, rel=1e-6)


def test_a_users_rule_on_each_member_of_a_stack_of_batteries():
    def eager(env, state, key):
        return jnp.minimum(state.queues, state.energy)

    node = reference.Node([0.5, 0.2, 0.3], 4, lambda x: x)
    batteries = [reference.Battery([0.6, 0.1, 0.1, 0.2], size) for size in (2, 5)]
    stack = esjax.stack([built([node], battery) for battery in batteries])
    for k, battery in enumerate(batteries):
        table = np.minimum.outer(range(5), range(battery.size + 1))
        expected = cost_by_matrix_powers(node, battery, table)
        assert esjax.exact_cost(stack[k], eager) == pytest.approx(expected, rel=1e-6)
        assert esjax.solve(stack[k]).cost == pytest.approx(reference.optimum([node], battery), 1e-5)


def test_a_cost_that_cannot_be_found_is_refused_with_its_bounds(monkeypatch):
    env = one_node(settling([0.5, 0.5], HARVESTS[::2], 2.0**-28))
    apart = [
        esjax.exact_cost(one_node(esjax.Categorical(x)), esjax.Greedy()) for x in HARVESTS[::2]
    ]
    assert esjax.exact_cost(env, esjax.Greedy()) == pytest.approx(np.mean(apart))
    monkeypatch.setattr(markov_chain, "_FEW", 0)
    monkeypatch.setattr(markov_chain, "_MOST_SWEEPS", 1000)
    with pytest.raises(esjax.InputError, match=rf"^policy: .* is in \[{str(apart[0])[:5]}.*, 4\]"):
        esjax.exact_cost(env, esjax.Greedy())
    with pytest.raises(esjax.InputError, match=r"^max_sweeps: after 2 sweeps the optimum is in \["):
        esjax.solve(env, max_sweeps=2)
