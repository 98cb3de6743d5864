"""The check that an optimum does not rest on the cap of an age, which only keeps states finite.

Capping an age can only lower the optimum. The capped optimum's policy also runs without caps, where
it pays for the slots by which each age passes its cap. The true optimum lies between those two
costs, so that excess bounds the error of the truncation.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from esjax.arrays import checks
from esjax.exact import factored_mdp
from esjax.exact.env_mdp import EnvMdp
from esjax.exact.mdp import Solution
from esjax.exact.value_iteration import Tolerance
from esjax.interface.objective import Objective
from esjax.model.environment import Env

TOLERANCE = 1e-3  # the share of the cost that the caps may hide
_GROWTH = 1.5  # from one cap that is tried to the next
_MOST_STATES, _HIGHEST_CAP = 1_000_000, 2000  # where the search for a cap stops


def truncated_nodes(env: Env) -> list[int]:
    """The age nodes whose cost would go on growing past their cap."""
    weights, saturating = factored_mdp.node_weights(env)[0], env.saturating_nodes or ()
    return [node for node in env.age_nodes if weights[node] > 0 and node not in saturating]


def check(
    env: Env,
    objective: Objective,
    solution: Solution,
    rtol: float,
    solve: Callable[[Env], Solution],
) -> None:
    """Refuses a solution that gains by a cap. It uses `solve` to find a cap that will do."""
    excess = _excess(env, objective, solution)
    if sum(excess.values()) <= max(TOLERANCE, rtol) * solution.upper:
        return
    node = max(excess, key=lambda node: excess[node])
    remedy = _remedy(env, node, solve) if objective.is_mean else "give it a higher cap"
    raise checks.InputError(
        f"data_buffer: the optimum rests on the cap on the age of node {node}, and so understates "
        f"the cost; {remedy}. If the cost really stops growing at the cap, give the node "
        "saturates=True, or saturates = true in a scenario"
    )


def _excess(env: Env, objective: Objective, solution: Solution) -> dict[int, float]:
    """For each truncated node, an upper bound on how the policy's cost would rise with no cap.

    A *spell* is an unbroken run of slots at the cap. Each of its slots adds 1 to the true age in
    all its later ones, whose expected number is `remaining`. So the excess is the objective's value
    if each slot costs the node's weight times `remaining`.
    """
    nodes = truncated_nodes(env)
    if not nodes:
        return {}
    mdp, discount = EnvMdp(env, objective), objective.factor
    chain_in_slot = mdp.chains(solution.policy)
    atol = TOLERANCE * solution.upper / (20 * len(nodes))  # a twentieth of what the caps may hide

    def within_horizon(at_cap: np.ndarray, weight: float) -> float:
        spell, excess = np.zeros((2, mdp.size))  # the spell's length counts the present slot too
        for slot in reversed(range(objective.horizon or 0)):
            chain, _ = chain_in_slot(slot)
            remaining = at_cap * discount * chain.expect(spell)
            spell, excess = at_cap + remaining, remaining + discount * chain.expect(excess)
        return weight * excess[mdp.start]

    def discounted(at_cap: np.ndarray, weight: float) -> float:
        chain, _ = chain_in_slot(0)
        at_cap = at_cap & chain.reached
        remaining, still_capped = np.zeros(mdp.size), at_cap.astype(float)
        while still_capped.max() > 1e-3 * (1 - discount):  # so later terms add up to under 1e-3
            still_capped = discount * chain.expect(still_capped) * at_cap
            remaining += still_capped
        return chain.discounted_total(weight * remaining, discount, Tolerance(0.0, atol))[1]

    def long_run(at_cap: np.ndarray, weight: float) -> float:
        chain, _ = chain_in_slot(0)
        if any(at_cap[states].all() for states in chain.closed_classes):
            return math.inf  # a spell can last for ever
        # Until a spell ends, sum each slot's chance that the next one is at the cap too.
        _, (remaining,) = chain.total(at_cap & chain.recurrent, [chain.expect(at_cap)], 1e-3)
        if not np.isfinite(remaining).all():
            return math.inf
        return chain.mean(weight * remaining, Tolerance(rtol=0.05, atol=atol))[1]

    excess_of = long_run if objective.is_mean else discounted
    if objective.horizon:
        excess_of = within_horizon
    return {x: excess_of(mdp.layout.queue(x) == env.data_buffers[x], mdp.weights[x]) for x in nodes}


def _remedy(env: Env, node: int, solve: Callable[[Env], Solution]) -> str:
    """Advice on a cap for all age nodes, from solving with ever higher ones."""
    # If the age sticks at its cap even when nothing else costs anything, no cap is high enough.
    unit_weight = jnp.zeros(env.num_nodes, jnp.float32).at[node].set(1)
    only_this_node = dataclasses.replace(
        _with_caps(env, [node], max(env.data_buffers[node], 2)),
        backlog_weight=unit_weight,
        drop_weight=0 * unit_weight,
        energy_weight=jnp.float32(0),
    )
    if _excess(only_this_node, Objective(), solve(only_this_node))[node] == math.inf:
        return "no cap will do, since its updates can stop for ever even if it comes first"
    cap = env.data_buffers[node]
    while True:
        cap = math.ceil(_GROWTH * cap)
        larger = _with_caps(env, truncated_nodes(env), cap)
        if cap > _HIGHEST_CAP or larger.num_states > _MOST_STATES:
            return f"try a cap of {cap} or more, which is too large to check here"
        solution = solve(larger)
        # The margin lets the user's own solve pass too, which stops at another sweep.
        if sum(_excess(larger, Objective(), solution).values()) <= TOLERANCE / 2 * solution.upper:
            return f"a cap of {cap} on the ages will do"


def _with_caps(env: Env, nodes: list[int], cap: int) -> Env:
    """The system in which these age nodes have at least this cap."""
    caps = {node: max(env.data_buffers[node], cap) for node in nodes}
    link = env.link.with_age_caps(caps, env.energy_buffer)
    return dataclasses.replace(env, link=link, data_buffer=max(env.data_buffer, cap))
