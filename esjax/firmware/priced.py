"""The C export of `PricedPolicy`, which `decomposed` learns, in fixed-point arithmetic."""

import math

import numpy as np

from esjax import registry
from esjax.firmware import rules, values
from esjax.firmware.inputs import InputsRead
from esjax.firmware.source import ONE, CSource, log, unit_for
from esjax.model.environment import Env
from esjax.policies.priced import MIDDLE, MOST_OWED, PricedPolicy, Tariff

_ROOM = 11_000  # bytes of tables, which leaves the rest of 16 kB to the code
_CERTAIN = 2**15  # a probability of 1, in fixed point
_SLIGHT = 0.1  # a bit's value is negligible below this share of the cheapest bit's price
NEPER = 1 / math.log(2)  # converts a natural logarithm to base 2


@registry.c_writer(PricedPolicy, "decomposed")
def priced(source: CSource, policy: PricedPolicy, env: Env) -> InputsRead:
    """Adds the policy's tariffs, and its value tables compressed to fit in flash memory."""
    success = np.asarray(policy.success, np.float64)
    success = np.ones_like(success) if env.channels is None else success
    if policy.max_weight >= 0:
        price, pull = float(env.energy_weight), float(policy.max_weight)
        return rules.by_queue_weight(source, env, success, price, pull, policy.in_turn)
    table = np.asarray(policy.values, np.float64)
    tariff = Tariff(*np.asarray(policy.tariffs, np.float64).T)
    modes = np.minimum(policy.modes, table.shape[1])
    states = np.minimum(env.link.states, table.shape[2])
    rules.add_allocator(source, env, "priced", policy.in_turn)
    source.row("modes", modes)
    source.row("known_states", states)
    source.row("success", success * _CERTAIN)
    owing_unit = _add_tariffs(source, tariff)

    reached = _reached(policy, tariff, env.energy_buffer)
    levels = float(policy.grid[0]) + float(policy.grid[1]) * reached
    blocks = [
        np.maximum(own[:m, :c, : buffer + 1, reached], 0).reshape(m * c, buffer + 1, -1)
        for own, m, c, buffer in zip(table, modes, states, env.data_buffers)
    ]
    best_yield = max(env.link.best_yields.max(), 1e-9)
    slight = _SLIGHT * (float(env.energy_weight) + np.exp(levels)) / best_yield
    packed = values.pack(blocks, slight, _ROOM - source.size)
    knots, cost_unit = np.rint(levels[packed.knots] * NEPER * ONE), packed.unit / _CERTAIN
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
        most_worth=round(60 * NEPER * ONE),
    )
    return InputsRead(table.shape[1] > 1, len(tariff.level) > 1, True)


def _add_tariffs(source: CSource, tariff: Tariff) -> float:
    """Adds the tariffs in steps of 1 / 1024 of a base-2 logarithm. Returns `owing`'s unit."""
    unit = unit_for(tariff.owing, 14)
    logs = [x * NEPER for x in tariff[:4]]
    columns = [*(1024 * x for x in logs), tariff.owing / unit]
    columns.append(1024 * np.log2(np.maximum(tariff.steepness, 2.0**-100)))
    table = np.clip(np.stack(columns, 1), -(2**24), 2**24)
    source.table("tariffs", table, np.int16 if np.abs(table).max() < 2**15 - 1 else np.int32)
    source.define(tariffs=len(table))
    return unit


def _reached(policy: PricedPolicy, tariff: Tariff, battery: int) -> np.ndarray:
    """The indices of the grid's prices that the policy can ever read. There are at least two."""
    fills = np.array([[0], [battery / float(policy.capacity)]]) - MIDDLE
    lowest, step = map(float, policy.grid)
    places = (tariff.level + tariff.level_slope * fills - lowest) / step
    last = policy.values.shape[-1] - 1
    low = int(np.clip(np.floor(places.min()), 0, last - 1))
    return np.arange(low, int(np.clip(np.ceil(places.max()), low + 1, last)) + 1)
