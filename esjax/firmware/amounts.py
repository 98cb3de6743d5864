"""The policy of cross-entropy with its defaults."""

import numpy as np

from esjax import registry
from esjax.firmware import inputs, rules
from esjax.firmware.inputs import Sight
from esjax.firmware.source import ONE, CSource
from esjax.model.environment import Env
from esjax.policies.amounts import AmountPolicy, Features, Increment, charge_scales

_WEIGHT = 2**12 / np.log(2)  # so that a chance is a power of 2


@registry.c_writer(AmountPolicy, "cross-entropy")
def amounts(source: CSource, policy: AmountPolicy, env: Env) -> Sight:
    """Adds a policy over amounts."""
    nodes, (own, pairs) = env.num_nodes, policy.sorted_weights()
    weights = Features(*(np.asarray(x, np.float64) for x in own))
    mantissas, exponents = np.frexp(rules.priorities(env))
    lifts = weights.place * (exponents + 2 * mantissas - 2)  # with the policy's rough logarithm
    weights = weights._replace(constant=weights.constant + lifts)
    for name, table in (("weights", np.stack(weights, 1)), ("pairs", np.asarray(pairs))):
        source.table(name, np.clip(table * _WEIGHT, -(2**28), 2**28), np.int32)
    counts = np.pad(policy.modes, (0, 2 * nodes + 1 - len(policy.modes)), constant_values=1)
    several = counts * (counts > 1)
    source.row("pairs", counts)
    source.row("first_pair", (1 + np.cumsum(several) - several) * (counts > 1))

    rules.add_levels(source, env)
    purchases, spare = Increment.all_of(env), [(0, 0), (0, 1 + (env.link.levels.shape[1] < 2))]
    source.table("dearness", np.pad(purchases.dearness, spare) * ONE, np.int32)
    source.table("stakes", np.pad(purchases.stake, spare) * 2**12)
    source.row("per_buffer", 2**31 / env.link.buffers.astype(float))
    unit, typical = charge_scales(env)
    sight = Sight(counts[:nodes].max() > 1, counts[nodes] > 1, True)
    harvest = env.harvest
    mode = inputs.mode_of(harvest, "(context)") if sight.harvest else "(context)"
    source.macros["HARVEST_MODE(context)"] = f"({mode})"
    source.define(
        needs_random=1,
        features=len(weights),
        harvests=harvest.num_contexts if sight.harvest else 1,
        typical=round(typical * ONE),
        per_unit=round(2**32 / unit),
        per_battery=round(3 * 2**46 / env.energy_buffer),
        per_node=round(2**20 / nodes),
        per_other=round(2**20 / max(nodes - 1, 1)),
    )
    source.use("amounts")
    return sight
