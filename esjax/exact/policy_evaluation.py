"""Policy evaluation: the cost of a given policy under any objective, with no sampling noise."""

from collections.abc import Callable

from esjax.arrays import checks, memory
from esjax.exact import factored_mdp
from esjax.exact.derived.mdp import ModelMdp
from esjax.exact.env_mdp import EnvMdp
from esjax.exact.markov_chain import REMEDY
from esjax.exact.mdp import Mdp
from esjax.exact.value_iteration import NEGLIGIBLE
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
    Every random split is listed, so for `Greedy` it reaches about three nodes. If a run can end
    up in several ways, the cost is the mean over them. A large chain that mixes too slowly to meet
    the tolerance is refused, with the bounds that were found.

    Args:
      env: a single environment or model.
      policy: a single policy. With a horizon, it may be the optimum under one.
      discount: gives the total, with slot t weighted by `discount ** t`, for the long-run mean.
      horizon: gives the total of so many slots.
      rtol: the cost is found to within this share of itself, or 1e-9 of the least cost weight.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> round(esjax.exact_cost(env, esjax.Greedy()), 2)
      3.65
    """
    rtol = checks.reals("rtol", rtol, ndim=0, above=True)
    mdp = _checked_mdp(env, Objective.of(discount, horizon))
    low, high = _bounds(mdp, as_policy(policy, env), rtol, quick=False)
    if high - low > max(rtol * abs(low), NEGLIGIBLE * mdp.unit):
        raise checks.InputError(
            f"policy: its chain is too large and mixes too slowly for rtol = {rtol:g}; the "
            f"{env.objective} is in [{low:.8g}, {high:.8g}], so loosen rtol or {REMEDY}"
        )
    return (low + high) / 2


def cost_bounds(
    env: Simulator, policy: Policy, rtol: float, quick: bool = False, objective: Objective = _MEAN
) -> tuple[float, float]:
    """Bounds on `exact_cost`. If `quick`, it refuses a large chain and stops within seconds."""
    with memory.at_most(_QUICK_BYTES if quick else None):
        return _bounds(_checked_mdp(env, objective), as_policy(policy, env), rtol, quick)


def mdp_of(system: Simulator, objective: Objective) -> Mdp:
    """The paper's system with its fast sweep, or any other as its events give it."""
    if isinstance(system, Env):
        return EnvMdp(system, objective)
    return ModelMdp(system.finite(), objective)


def _checked_mdp(system: Simulator, objective: Objective) -> Mdp:
    check_simulator(system)
    if isinstance(system, Env):
        factored_mdp.checked_layout(system, STATE_BYTES, REMEDY)
    return mdp_of(system, objective)


def _bounds(mdp: Mdp, policy: Policy, rtol: float, quick: bool) -> tuple[float, float]:
    """Bounds on the policy's cost, or on its reward."""
    check_single_policy(policy)
    objective, atol = mdp.objective, NEGLIGIBLE * mdp.unit
    if objective.horizon:
        values, in_slot = mdp.final_values(), mdp.chains(policy)
        for slot in reversed(range(objective.horizon)):
            chain, cost = in_slot(slot)
            values = cost + objective.factor * chain.expect(values)
        low = high = float(values[mdp.start])
    else:
        chain, cost = mdp.chain(policy, quick)
        if objective.discount:
            low, high = chain.discounted_total(cost, objective.discount, rtol, atol)
        else:
            low, high = chain.mean(cost, rtol, atol)
    return (low, high) if mdp.system.objective == "cost" else (-high, -low)
