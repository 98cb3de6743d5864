"""The C export of tables and of the rules that need no learning, and the parts that writers share.

A *writer* adds to a `CSource` the files of `c/` that one kind of policy runs, and their numbers. A
*curve* says what energy buys in one state of a channel, and its *levels* are the useful amounts.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks
from esjax.firmware.source import CSource, unit_for
from esjax.model.environment import Env
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.allocation import knapsack_totals
from esjax.policies.rules import Greedy, MaxWeight, MeanHarvest, Reserve, Whittle, whole_priorities
from esjax.policies.table import RandomizedTablePolicy, TablePolicy

_MOST_GAINS = 2**16  # the most nodes times levels, since the C keeps a gain for each on the stack
_CERTAIN = 2**24  # a chance of 1, in the steps of a uniform draw


def _add_link(source: CSource, first: ArrayLike, states: ArrayLike) -> None:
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
    # The binary places of the mean bits, which are whole unless they are rounded at random.
    fraction_bits = min(16, 31 - int(link.level_bits.max()).bit_length()) if link.is_random else 0
    padding = [(0, 0), (0, max(2 - count, 0))]  # C has no empty arrays
    source.define(levels=max(count, 2), fraction=fraction_bits)
    source.table("levels", np.pad(link.levels, padding))
    source.table("bits", np.pad(link.level_bits, padding) * 2.0**fraction_bits)
    _add_link(source, link.first, link.states)
    source.use("numbers", "levels")


def add_allocator(source: CSource, env: Env, costs: str, in_turn: bool = False) -> None:
    """Adds the C version of `allocate`, with the cost functions of the file `c/<costs>.h`."""
    add_levels(source, env)
    totals = () if in_turn else knapsack_totals(env)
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


def add_max_weight(
    source: CSource, env: Env, success: ArrayLike, price: float, pull: float, in_turn: bool = False
) -> None:
    """Adds MaxWeight, with the chance of success by node and channel state.

    A unit of energy costs `price` at a full battery, and `pull` more at an empty one.
    """
    weights = priorities(env)[:, None] * np.broadcast_to(success, _successes(env).shape)
    # The C multiplies a weight by a queue and a backlog, in int64.
    unit = unit_for(weights, min(24, 62 - 2 * env.data_buffer.bit_length()))
    source.define(budget=env.energy_buffer, most_states=weights.shape[1])
    source.row("weight", weights / unit)
    source.wide("price", price / unit)
    source.wide("pull", pull / env.energy_buffer / unit)
    add_allocator(source, env, "max_weight", in_turn)


def priorities(env: Env) -> np.ndarray:
    """`Env.priority` for each node."""
    return np.broadcast_to(np.asarray(env.priority, np.float64), env.num_nodes)


def _successes(env: Env) -> np.ndarray:
    """The chance that what is sent gets through: (nodes, most states of a channel)."""
    if env.channels is None:
        return np.ones((env.num_nodes, 1))
    return np.asarray(env.channels.success, np.float64)


def _add_random_greedy(source: CSource, need: ArrayLike, priority: ArrayLike) -> None:
    """Adds the paper's greedy, with the energy that would empty a queue by curve and length."""
    source.define(by_requirement=0, needs_random=1)
    source.table("need", need)
    relative_priority = np.divide(priority, np.max(priority))
    source.row("priority", np.maximum(relative_priority * 2**20, 1))  # in fixed point, never 0
    source.use("greedy")


def _add_greedy(source: CSource, env: Env) -> None:
    """Adds the function `esjax_greedy`, in the form that suits the system."""
    link = env.link
    _add_link(source, link.first, link.states)
    if link.in_packets:
        source.define(most_states=link.states.max())
        source.table("prices", link.emptying)
        source.row("priority", whole_priorities(env))
        source.row("is_age", env.is_age)
        source.row("gets_through", _successes(env) > 0)
        source.use("greedy_packets")
    else:
        source.row("peak", link.peaks)
        _add_random_greedy(source, link.need, priorities(env))


@registry.c_writer(Greedy, "greedy")
def _write_greedy(source: CSource, policy: Greedy, env: Env) -> None:
    by_requirement = policy.split == "requirement" and not env.link.in_packets
    if by_requirement:  # the C takes logarithms to base 2, in steps of 1 / 256
        source.table("log_need", np.clip(env.link.log_need * (256 / np.log(2)), 0, 2**31))
        source.use("numbers")
    _add_greedy(source, env)
    source.define(by_requirement=by_requirement)
    source.use("greedy_alone")


@registry.c_writer(MaxWeight, "MaxWeight")
def _write_max_weight(source: CSource, policy: MaxWeight, env: Env) -> None:
    penalty, pull = (np.asarray(x, np.float32) for x in (policy.penalty, policy.battery_weight))
    price = penalty * np.asarray(env.energy_weight, np.float32)
    add_max_weight(source, env, _successes(env), float(price), float(pull))


@registry.c_writer(MeanHarvest, "mean harvest")
def _write_mean_harvest(source: CSource, policy: MeanHarvest, env: Env) -> None:
    add_max_weight(source, env, _successes(env), price=0, pull=0)
    whole, fraction = divmod(float(np.asarray(policy.budget, np.float32)), 1)
    source.define(budget=whole, budget_part=np.ceil(fraction * _CERTAIN), needs_random=fraction > 0)


@registry.c_writer(Reserve, "reserve")
def _write_reserve(source: CSource, policy: Reserve, env: Env) -> None:
    order, floors = policy.schedule(env)
    add_levels(source, env)
    source.row("order", order)
    source.row("floor", floors)
    source.use("reserve")


@registry.c_writer(Whittle, "whittle")
def _write_whittle(source: CSource, policy: Whittle, env: Env) -> None:
    """Adds the index of an age h as `square * h^2 + linear * h`, by node and channel state."""
    success, price = _successes(env), float(env.energy_weight)
    weights = np.where(success > 0, np.asarray(env.backlog_weight, np.float64).reshape(-1, 1), 0)
    # With 22 bits for a coefficient and 20 for an age, an index fits in 63. The price may take
    # 9 bits more (512 times), and still fit in its 32.
    unit = unit_for(max(weights.max(), price / 512), 22)
    add_levels(source, env)
    source.row("square", weights * success / 2 / unit)
    source.row("linear", weights * (1 - success / 2) / unit)
    source.row("price", price / unit)
    source.row("first_state", np.arange(env.num_nodes) * success.shape[1])
    source.use("whittle")


@registry.c_writer(TablePolicy, "a table")
@registry.c_writer(RandomizedTablePolicy, "a random choice between two tables")
@registry.c_writer(AggregatedPolicy, "an aggregated table")
def _write_table(source: CSource, policy: TablePolicy | AggregatedPolicy, env: Env | None) -> None:
    """Adds the distinct actions of a table, and each state's row among them."""
    system = policy.system
    entries = np.asarray(policy.actions if isinstance(policy, TablePolicy) else policy.partitions)
    if isinstance(policy, RandomizedTablePolicy):
        threshold = math.ceil(float(policy.chance) * _CERTAIN)
        source.define(states=entries.size // system.nodes, chance=threshold, needs_random=1)
        entries = np.stack([entries, policy.alternative])
    actions, rows = _distinct(entries.reshape(-1, system.nodes))
    source.define(table_contexts=system.contexts)
    source.table("rows", rows)
    source.table("actions", actions if len(actions) else [0] * system.nodes)  # never empty in C
    source.row("peak", env.link.peaks if env else system.energy_buffer)
    source.reads = dict.fromkeys(source.reads, system.contexts > 1)  # all of the context, or none
    if np.any(rows == len(actions)):  # greedy acts in the states that the table never saw
        source.define(unseen=len(actions))
        source.reads["channels"] = True
        if env:
            _add_greedy(source, env)
        else:
            _add_link(source, first=0, states=1)
            _add_random_greedy(source, system.need, priority=1)
    if isinstance(policy, AggregatedPolicy):
        data, energy = policy.data_limits, policy.energy_limits
        source.define(data_partitions=len(data), energy_partitions=len(energy), needs_random=1)
        # Each list of lower limits ends with one past the buffer, which closes the last partition.
        source.table("data_limits", np.append(data, max(system.buffers) + 1), np.uint32)
        source.table("energy_limits", np.append(energy, system.energy_buffer + 1), np.uint32)
    source.use("table" if isinstance(policy, TablePolicy) else "aggregated", "lookup")


def _distinct(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct actions, and each state's index among them (their count, if it is unvisited)."""
    is_visited = entries[:, 0] >= 0
    # Rows are compared as strings of bytes, which is much faster than `np.unique(axis=0)`.
    as_bytes = np.ascontiguousarray(entries[is_visited]).view(f"V{entries[0].nbytes}").ravel()
    actions, places = np.unique(as_bytes, return_inverse=True)
    rows = np.full(len(entries), len(actions))
    rows[is_visited] = places
    return actions.view(entries.dtype).reshape(-1, entries.shape[1]), rows
