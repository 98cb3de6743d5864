"""The C export of `AmountPolicy`, which the cross-entropy method learns by default."""

import numpy as np

from esjax import registry
from esjax.firmware import inputs, rules
from esjax.firmware.inputs import InputsRead
from esjax.firmware.source import ONE, CSource
from esjax.model.environment import Env
from esjax.policies.amounts import AmountPolicy, Increment, IncrementFeatures, charge_scales

_WEIGHT = 2**12 / np.log(2)  # 12 fractional bits, and scores in base 2


@registry.c_writer(AmountPolicy, "cross-entropy")
def amounts(source: CSource, policy: AmountPolicy, env: Env) -> InputsRead:
    """Adds the policy's weights and the tables of its increments."""
    nodes, (own, pairs) = env.num_nodes, policy.sorted_weights()
    weights = IncrementFeatures(*(np.asarray(x, np.float64) for x in own))
    mantissas, exponents = np.frexp(rules.priorities(env))
    lifts = weights.place * (exponents + 2 * mantissas - 2)  # with the policy's rough logarithm
    weights = weights._replace(constant=weights.constant + lifts)
    for name, table in (("weights", np.stack(weights, 1)), ("pairs", np.asarray(pairs))):
        source.table(name, np.clip(table * _WEIGHT, -(2**28), 2**28), np.int32)
    counts = np.pad(policy.modes, (0, 2 * nodes + 1 - len(policy.modes)), constant_values=1)
    # Only a chain with several modes has pairs of its own. The others share the zeros in place 0.
    owned = np.where(counts > 1, counts, 0)
    source.row("pairs", counts)
    source.row("first_pair", np.where(counts > 1, 1 + np.cumsum(owned) - owned, 0))

    rules.add_levels(source, env)
    increments = Increment.all_of(env)
    spare = [(0, 0), (0, 1 if env.link.levels.shape[1] > 1 else 2)]  # to the width of the levels
    source.table("log_price", np.pad(increments.log_price, spare) * ONE, np.int32)
    source.table("multipliers", np.pad(increments.multiplier, spare) * 2**12)
    source.row("per_buffer", 2**31 / env.link.buffers.astype(float))
    unit, typical = charge_scales(env)
    reads = InputsRead(counts[:nodes].max() > 1, counts[nodes] > 1, True)
    harvest = env.harvest
    mode = inputs.mode_of(harvest, "(context)") if reads.harvest else "(context)"
    source.macros["HARVEST_MODE(context)"] = f"({mode})"
    source.define(
        needs_random=1,
        features=len(weights),
        harvests=harvest.num_contexts if reads.harvest else 1,
        typical=round(typical * ONE),
        per_unit=round(2**32 / unit),
        per_battery=round(3 * 2**46 / env.energy_buffer),
        per_node=round(2**20 / nodes),
        per_other=round(2**20 / max(nodes - 1, 1)),
    )
    source.use("amounts")
    return reads
