"""The C export of the links, of the allocator, and of the rules that need no learning."""

from typing import Any

import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.firmware.inputs import InputsRead
from esjax.firmware.source import CSource, unit_for
from esjax.model.environment import Env
from esjax.policies.allocation import knapsack
from esjax.policies.greedy import Greedy, whole_priorities
from esjax.policies.max_weight import MaxWeight, MeanHarvest

_MOST_GAINS = 2**16  # the most nodes times levels, since the C keeps a gain for each on the stack


def add_link(source: CSource, first: Any, states: Any) -> None:
    """Adds the tables that map a node and its channel state to a bit curve."""
    source.row("first_curve", first)
    source.row("states", states)
    source.use("link")


def has_few_levels(env: Env) -> bool:
    """Whether the tables of `add_levels` suit a microcontroller."""
    return env.link.levels.shape[1] * env.num_nodes <= _MOST_GAINS


def add_levels(source: CSource, env: Env) -> None:
    """Adds each curve's levels, and the bits that they send."""
    link = env.link
    count = link.levels.shape[1]
    if not has_few_levels(env):
        raise checks.InputError(
            f"peak_energy: leaves each of {env.num_nodes} nodes up to {count} amounts to choose "
            "from, too many for a microcontroller; give a lower one, or use coarser units"
        )
    fraction = min(16, 31 - int(link.level_bits.max()).bit_length()) if link.is_random else 0
    spare = [(0, 0), (0, max(2 - count, 0))]  # C has no empty arrays
    source.define(levels=max(count, 2), fraction=fraction)
    source.table("levels", np.pad(link.levels, spare))
    source.table("bits", np.pad(link.level_bits, spare) * 2.0**fraction)
    add_link(source, link.first, link.states)
    source.use("numbers", "levels")


def add_allocator(source: CSource, env: Env, costs: str, in_turn: bool = False) -> None:
    """Adds the C version of `allocate`, with the cost functions of the file `c/<costs>.h`."""
    add_levels(source, env)
    totals = () if in_turn else knapsack.totals(env)
    source.use(costs, "gains")
    if totals:
        source.define(totals=len(totals))
        source.table("totals", totals)
        source.row("choices", [len(menu) for menu in env.link.menus])
        source.use("knapsack")
    else:
        if env.max_senders:  # the senders are chosen first
            source.use("demand", "turns")
        source.use(*(["in_turn"] if in_turn else ["demand", "margins"]))
    source.use("allocation")


def add_need(source: CSource, need: Any, priority: Any, log_need: Any = None) -> None:
    """Greedy's tables, by bit curve and queue. With `log_need` it splits by requirement."""
    source.define(by_requirement=log_need is not None, needs_random=1)
    source.table("need", need)
    source.row("priority", np.maximum(priority / np.max(priority) * 2**20, 1))
    if log_need is not None:
        source.table("log_need", np.clip(log_need * (256 / np.log(2)), 0, 2**31))
        source.use("numbers")
    source.use("greedy")


def add_greedy(source: CSource, env: Env, split: str = "queue") -> None:
    """Adds the function `esjax_greedy`, in the form that suits the system."""
    link = env.link
    add_link(source, link.first, link.states)
    if not link.in_packets:
        source.row("peak", link.peaks)
        add_need(source, link.need, priorities(env), None if split == "queue" else link.log_need)
        return
    source.define(most_states=link.states.max())
    source.table("prices", link.emptying)
    source.row("priority", np.asarray(whole_priorities(env)))
    source.row("is_age", env.is_age)
    shape = env.num_nodes, link.states.max()
    source.row("gets_through", np.broadcast_to(_success(env) > 0, shape))
    source.use("greedy_packets")


@registry.c_writer(Greedy, "greedy")
def greedy(source: CSource, policy: Greedy, env: Env) -> InputsRead:
    """Adds greedy."""
    add_greedy(source, env, policy.split)
    source.use("greedy_alone")
    return InputsRead(channels=True)


@registry.c_writer(MaxWeight, "MaxWeight")
def max_weight(source: CSource, policy: MaxWeight, env: Env) -> InputsRead:
    """Adds MaxWeight."""
    penalty, pull = (np.asarray(x, np.float32) for x in (policy.penalty, policy.battery_weight))
    price = float(penalty * np.asarray(env.energy_weight, np.float32))
    return by_queue_weight(source, env, _success(env), price, float(pull))


@registry.c_writer(MeanHarvest, "mean harvest")
def mean_harvest(source: CSource, policy: MeanHarvest, env: Env) -> InputsRead:
    """Adds the rule that spends the mean harvest."""
    reads = by_queue_weight(source, env, _success(env), 0, 0)
    whole, part = divmod(float(np.asarray(policy.budget, np.float32)), 1)
    source.define(budget=whole, budget_part=np.ceil(part * 2**24), needs_random=part > 0)
    return reads


def rule_over_levels(source: CSource, policy: Any, env: Env) -> InputsRead:
    """Adds a rule that needs only the levels and its own `firmware_rows`. Its C is `c/<kind>.h`."""
    add_levels(source, env)
    for row, values in policy.firmware_rows(env).items():
        source.row(row, values)
    kind = registry.kind_of(policy)
    assert kind is not None
    source.use(kind.name)
    return InputsRead(channels=True)


def by_queue_weight(
    source: CSource, env: Env, success: Any, price: float, pull: float, in_turn: bool = False
) -> InputsRead:
    """Adds MaxWeight, with success probabilities by node and state, and its energy prices."""
    shape = env.num_nodes, int(env.link.states.max())
    weights = np.broadcast_to(priorities(env)[:, None] * success, shape)
    unit = unit_for(weights, min(24, 62 - 2 * env.data_buffer.bit_length()))
    source.define(budget=env.energy_buffer, most_states=shape[1])
    source.row("weight", weights / unit)
    source.wide("price", price / unit)
    source.wide("pull", pull / env.energy_buffer / unit)
    add_allocator(source, env, "max_weight", in_turn)
    return InputsRead(channels=True)


def priorities(env: Env) -> np.ndarray:
    """`Env.priority` for each node."""
    return np.broadcast_to(np.asarray(env.priority, np.float64), env.num_nodes)


def _success(env: Env) -> Any:
    return 1.0 if env.channels is None else np.asarray(env.channels.success)
