"""The C export of what `cross_entropy` and `decomposed` learn, in fixed-point arithmetic.

`c/amounts.h` and `c/priced.h` read the numbers. A `per_` macro is a scaled reciprocal, which spares
a division, and a `_log` macro is a factor given as its logarithm.
"""

import numpy as np

from esjax import registry
from esjax.firmware import inputs, rules, values
from esjax.firmware.source import NEPER, ONE, CSource, log, unit_for
from esjax.model.environment import Env
from esjax.policies import amounts
from esjax.policies.priced import MIDDLE, MOST_OWED, PricedPolicy, Tariff

_ROOM = 11_000  # bytes of tables, which leaves the rest of 16 kB to the code
_CERTAIN = 2**15  # a probability of 1, in fixed point
_SLIGHT = 0.1  # a bit's value is negligible below this share of the cheapest bit's price
_WEIGHT = 2**12 / np.log(2)  # for the weights of features: 12 fractional bits, and scores in base 2


@registry.c_writer(amounts.AmountPolicy, "cross-entropy")
def _write_amounts(source: CSource, policy: amounts.AmountPolicy, env: Env) -> None:
    """Adds the weights of the features, and the tables of the increments from level to level."""
    nodes, (node_weights, pairs) = env.num_nodes, policy.sorted_weights()
    weights = amounts.IncrementFeatures(*np.array(node_weights, np.float64))
    mantissas, exponents = np.frexp(rules.priorities(env))
    log_priorities = exponents + 2 * mantissas - 2  # by the policy's own rough logarithm
    weights = weights._replace(constant=weights.constant + weights.place * log_priorities)
    for name, table in (("weights", np.stack(weights, 1)), ("pairs", np.asarray(pairs))):
        source.table(name, np.clip(table * _WEIGHT, -(2**28), 2**28), np.int32)
    # The modes of each node's arrivals, of the harvest, and of each node's channel.
    modes = policy.modes + (1,) * (2 * nodes + 1 - len(policy.modes))
    source.row("pairs", modes)
    source.row("first_pair", amounts.first_pairs(modes))
    sees_harvest = modes[nodes] > 1
    source.reads |= {"modes": max(modes[:nodes]) > 1, "harvest": sees_harvest}
    mode = inputs.mode_of(env.harvest, "(context)") if sees_harvest else "(context)"
    source.macros["HARVEST_MODE(context)"] = f"({mode})"

    rules.add_levels(source, env)
    increments, (unit, charge_centre) = amounts.Increment.all_of(env), amounts.charge_scales(env)
    padding = [(0, 0), (0, 1 if env.link.levels.shape[1] > 1 else 2)]  # to the width of the levels
    source.table("log_price", np.pad(increments.log_price, padding) * ONE, np.int32)
    source.table("multipliers", np.pad(increments.multiplier, padding) * 2**12)
    source.row("per_buffer", 2**31 / env.link.buffers.astype(float))
    source.define(  # `c/amounts.h` shifts each reciprocal's scale out after it multiplies
        needs_random=1,
        features=len(weights),
        harvests=env.harvest.num_contexts if sees_harvest else 1,
        typical=round(charge_centre * ONE),
        per_unit=round(2**32 / unit),
        per_battery=round(3 * 2**46 / env.energy_buffer),
        per_node=round(2**20 / nodes),
        per_other=round(2**20 / max(nodes - 1, 1)),
    )
    source.use("amounts")


@registry.c_writer(PricedPolicy, "decomposed")
def _write_priced(source: CSource, policy: PricedPolicy, env: Env) -> None:
    """Adds the policy's tariffs, and its value tables compressed to fit in flash memory."""
    success = np.asarray(policy.success, np.float64)
    success = np.ones_like(success) if env.channels is None else success
    if policy.max_weight >= 0:  # the policy is then MaxWeight, with this battery weight
        price, pull = float(env.energy_weight), float(policy.max_weight)
        rules.add_max_weight(source, env, success, price, pull, policy.in_turn)
        return
    table = np.asarray(policy.values, np.float64)
    tariff = Tariff(*np.asarray(policy.tariffs, np.float64).T)
    modes = np.minimum(policy.modes, table.shape[1])
    states = np.minimum(env.link.states, table.shape[2])
    rules.add_allocator(source, env, "priced", policy.in_turn)
    source.row("modes", modes)
    source.row("known_states", states)
    source.row("success", success * _CERTAIN)
    owing_unit = _add_tariffs(source, tariff)

    price_indices = _reached(policy, tariff, env.energy_buffer)
    lowest, step = map(float, policy.grid)
    log_prices = lowest + step * price_indices
    blocks = []  # for each node, without padding: (modes * channel states, backlogs, prices)
    for node_values, num_modes, num_states, buffer in zip(table, modes, states, env.data_buffers):
        block = np.maximum(node_values[:num_modes, :num_states, : buffer + 1, price_indices], 0)
        blocks.append(block.reshape(num_modes * num_states, buffer + 1, -1))
    best_yield = max(env.link.best_yields.max(), 1e-9)  # bits for a unit of energy
    slight = _SLIGHT * (float(env.energy_weight) + np.exp(log_prices)) / best_yield
    packed = values.pack(blocks, slight, _ROOM - source.size)
    knots, cost_unit = np.rint(log_prices[packed.knots] * NEPER * ONE), packed.unit / _CERTAIN
    source.table("values", packed.codes, packed.codes.dtype)
    source.table("knots", knots, np.int32)
    source.table("gaps", [log(gap) for gap in np.diff(knots)], np.int32)
    source.row("start", packed.starts)
    source.wide("price", float(env.energy_weight) / cost_unit)
    source.define(
        is_packed=packed.codes.dtype == np.uint16,
        knots=len(knots),
        most_states=success.shape[1],
        cost_log=-log(cost_unit),
        fill_log=log(ONE / float(policy.capacity)),
        middle=round(MIDDLE * ONE),
        owing_log=log(owing_unit * packed.unit * (NEPER * ONE) ** 2),
        most_owed=round(MOST_OWED * NEPER * ONE),
        most_worth=round(60 * NEPER * ONE),  # the policy's own bound on log(worth)
    )
    source.reads |= {"modes": table.shape[1] > 1, "harvest": len(tariff.level) > 1}


def _add_tariffs(source: CSource, tariff: Tariff) -> float:
    """Adds the tariffs in steps of 1 / 1024 of a base-2 logarithm. Returns `owing`'s unit."""
    unit = unit_for(tariff.owing, 14)
    natural_logs = tariff.level, tariff.level_slope, tariff.markup, tariff.markup_slope
    columns = [1024 * (NEPER * column) for column in natural_logs]
    columns += [tariff.owing / unit, 1024 * np.log2(np.maximum(tariff.steepness, 2.0**-100))]
    table = np.clip(np.stack(columns, 1), -(2**24), 2**24)
    source.table("tariffs", table, np.int16 if np.abs(table).max() < 2**15 - 1 else np.int32)
    source.define(tariffs=len(table))
    return unit


def _reached(policy: PricedPolicy, tariff: Tariff, battery: int) -> np.ndarray:
    """The indices of the grid's prices that the policy can ever read. There are at least two."""
    fills = np.array([[0], [battery / float(policy.capacity)]]) - MIDDLE  # empty, and full
    lowest, step = map(float, policy.grid)
    places = (tariff.level + tariff.level_slope * fills - lowest) / step
    last = policy.values.shape[-1] - 1
    low = int(np.clip(np.floor(places.min()), 0, last - 1))
    return np.arange(low, int(np.clip(np.ceil(places.max()), low + 1, last)) + 1)
