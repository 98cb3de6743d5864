"""Policy evaluation: the cost of a given policy under any objective, with no sampling noise."""

from collections.abc import Callable

from esjax.arrays import checks, memory
from esjax.exact import factored_mdp
from esjax.exact.derived.mdp import ModelMdp
from esjax.exact.env_mdp import EnvMdp
from esjax.exact.markov_chain import REMEDY, Bounds
from esjax.exact.mdp import Mdp
from esjax.exact.value_iteration import NEGLIGIBLE, Tolerance
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator, check_simulator
from esjax.model.environment import Env
from esjax.policies.base import Policy, check_single_policy
from esjax.policies.user import as_policy

STATE_BYTES = 160  # the memory that an evaluation takes for each state
_QUICK_BYTES = 3 * 10**8
_MEAN = Objective()


def exact_cost(
    env: Simulator,
    policy: Policy | Callable[..., object],
    *,
    rtol: float = 1e-7,
    discount: float | None = None,
    horizon: int | None = None,
) -> float:
    """The exact cost from the start, or a model's reward, of a deterministic policy with no memory.

    `Greedy` and the tables of Q-learning and combined nodes are taken too, though they are random.
    Every random split is listed, so `Greedy` fits in memory only up to about three nodes. If a run
    can end up in several closed classes, the cost is the mean over them. A large chain that mixes
    too slowly to meet the tolerance is refused, with the bounds that were found.

    Args:
      env: a single environment or model.
      policy: a single policy. With a horizon, it may be the optimum under one.
      discount: gives the total, with slot t weighted by `discount ** t`, in place of the mean.
      horizon: gives the total of so many slots.
      rtol: the cost is found to within this share of itself, or 1e-9 of the least cost weight.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> round(esjax.exact_cost(env, esjax.Greedy()), 2)
      3.65
    """
    rtol = checks.reals("rtol", rtol, ndim=0, above=True)
    objective = Objective.of(discount, horizon)
    low, high, is_close = bounds_on_cost(env, policy, rtol, objective)
    if not is_close:
        raise checks.InputError(
            f"policy: its chain is too large and mixes too slowly for rtol = {rtol:g}; the "
            f"{env.objective} is in [{low:.8g}, {high:.8g}], so loosen rtol or {REMEDY}"
        )
    return (low + high) / 2


def cost_bounds(
    env: Simulator, policy: Policy, rtol: float, quick: bool = False, objective: Objective = _MEAN
) -> Bounds:
    """Bounds on `exact_cost`. If `quick`, it refuses a large chain and stops within seconds."""
    with memory.at_most(_QUICK_BYTES if quick else None):
        low, high, _ = bounds_on_cost(env, policy, rtol, objective, quick)
    return low, high


def bounds_on_cost(
    system: Simulator,
    policy: Policy | Callable[..., object],
    rtol: float,
    objective: Objective,
    quick: bool = False,
) -> tuple[float, float, bool]:
    """Bounds on the policy's cost or reward, and whether they are as close as was asked."""
    check_simulator(system)
    if isinstance(system, Env):
        factored_mdp.check_size(system, STATE_BYTES, REMEDY)
    mdp, policy = mdp_of(system, objective), as_policy(policy, system)
    check_single_policy(policy)
    tolerance = Tolerance(rtol, NEGLIGIBLE * mdp.unit)
    if objective.horizon:
        values, chain_in_slot = mdp.final_values(), mdp.chains(policy)
        for slot in reversed(range(objective.horizon)):
            chain, cost = chain_in_slot(slot)
            values = cost + objective.factor * chain.expect(values)
        low = high = float(values[mdp.start])
    elif objective.discount:
        chain, cost = mdp.chain(policy, quick)
        low, high = chain.discounted_total(cost, objective.discount, tolerance)
    else:
        chain, cost = mdp.chain(policy, quick)
        low, high = chain.mean(cost, tolerance)
    if system.objective == "reward":
        low, high = -high, -low  # an `Mdp` holds a reward as a negative cost
    return low, high, tolerance.is_met(low, high)


def mdp_of(system: Simulator, objective: Objective) -> Mdp:
    """The MDP of a system: with a fast sweep for an `Env`, and else derived from its events."""
    if isinstance(system, Env):
        return EnvMdp(system, objective)
    return ModelMdp(system.finite(), objective)
