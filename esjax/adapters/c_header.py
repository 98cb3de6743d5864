"""A table or aggregated policy as a C99 header that needs nothing but <stdint.h>."""

import re
import string
import textwrap
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.table import TablePolicy

_TEMPLATE = string.Template("""\
/* An energy-sharing policy from esjax. Its tables take $size bytes.
 *
 * Call ${name}_act once in each slot. It reads the $nodes queues, the battery and the context (the
 * part of the day or the arrival memory; 0 if ${NAME}_CONTEXTS is 1), and writes the units of
 * energy for each node. Levels past a buffer count as full. `random` must return 32 random bits;
 * it is called only if ${NAME}_NEEDS_RANDOM is 1, and may otherwise be NULL. The result is 1, or
 * 0 in a state that the learner never saw, where greedy by queue has acted.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdint.h>

#define ${NAME}_NODES $nodes
#define ${NAME}_DATA_BUFFER $data_buffer
#define ${NAME}_ENERGY_BUFFER $energy_buffer
#define ${NAME}_CONTEXTS $contexts
#define ${NAME}_NEEDS_RANDOM $needs_random
#define ${NAME}_BYTES $size

$tables
/* Gives units one by one, in proportion to the queues of the nodes that have room. */
static inline void ${name}_share(const uint32_t *queues, uint32_t *room, uint32_t units,
                                 uint32_t (*random)(void), uint32_t *action) {
    for (; units > 0; units--) {
        uint32_t total = 0, point, i;
        for (i = 0; i < ${NAME}_NODES; i++) total += room[i] ? queues[i] : 0;
        if (total == 0) return;
        point = (uint32_t)(((uint64_t)(random() >> 8) * total) >> 24);
        for (i = 0; !room[i] || point >= queues[i]; i++) point -= room[i] ? queues[i] : 0;
        room[i]--;
        action[i]++;
    }
}
$partition
static inline int ${name}_act(const uint32_t *queue_levels, uint32_t energy, uint32_t context,
                              uint32_t (*random)(void), uint32_t *action) {
    uint32_t queues[${NAME}_NODES], room[${NAME}_NODES];
    uint32_t state = context % ${NAME}_CONTEXTS, row, i;
    if (energy > ${NAME}_ENERGY_BUFFER) energy = ${NAME}_ENERGY_BUFFER;
    for (i = 0; i < ${NAME}_NODES; i++) {
        queues[i] = queue_levels[i] < ${NAME}_DATA_BUFFER ? queue_levels[i] : ${NAME}_DATA_BUFFER;
        state = state * $queue_count + $queue_digit;
    }
    row = ${name}_rows[state * $energy_count + $energy_digit];
$fallback$act    return 1;
}

#endif
""")
_PARTITION = """
static inline uint32_t ${name}_partition(const uint32_t *limits, uint32_t amount) {
    uint32_t partition = 0;
    while (amount >= limits[partition + 1]) partition++;
    return partition;
}
"""
_FALLBACK = """\
    if (row == $unseen) {
        uint32_t need = 0;
        for (i = 0; i < ${NAME}_NODES; i++) {
            need += ${name}_need[queues[i]];
            room[i] = energy;
            action[i] = 0;
        }
        ${name}_share(queues, room, need < energy ? need : energy, random, action);
        return 0;
    }
"""
_TABLE_ACT = """\
    for (i = 0; i < ${NAME}_NODES; i++) action[i] = ${name}_actions[row * ${NAME}_NODES + i];
    (void)room;
    (void)random;
"""
_AGGREGATED_ACT = """\
    for (i = 0; i < ${NAME}_NODES; i++) {
        uint32_t partition = ${name}_actions[row * ${NAME}_NODES + i];
        action[i] = ${name}_energy_limits[partition];
        room[i] = ${name}_energy_limits[partition + 1] - 1 - action[i];
        energy -= action[i];
    }
    ${name}_share(queues, room, energy, random, action);
"""


class Header(NamedTuple):
    """Source code, and the bytes that its tables take."""

    text: str
    size: int


def export_c(policy: TablePolicy | AggregatedPolicy, name: str = "esjax_policy") -> Header:
    """A header whose identifiers start with `name`, less any characters that C does not allow."""
    if not isinstance(policy, TablePolicy | AggregatedPolicy):
        raise checks.InputError(
            f"policy: is a {type(policy).__name__}; export a table or an aggregated policy"
        )
    if policy.batch_shape:
        raise checks.InputError("policy: is a batch; pick one, as in policy[0]")
    name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]
    name = name if name[:1].isalpha() else f"policy_{name}".rstrip("_")
    system = policy.system
    entries = np.asarray(policy.actions if isinstance(policy, TablePolicy) else policy.partitions)
    actions, rows = _distinct(entries.reshape(-1, system.nodes))
    unseen = bool((rows == len(actions)).any())
    tables = {"rows": _narrow(rows), "actions": _narrow(actions if len(actions) else [0])}
    tables |= {"need": _narrow(system.need)} if unseen else {}

    parts = {"partition": "", "fallback": _FALLBACK * unseen, "act": _TABLE_ACT}
    digits = {"queue_digit": "queues[i]", "energy_digit": "energy"}
    if isinstance(policy, AggregatedPolicy):
        parts |= {"partition": _PARTITION, "act": _AGGREGATED_ACT}
        for label, limits, top in (
            ("data_limits", policy.data_limits, system.data_buffer),
            ("energy_limits", policy.energy_limits, system.energy_buffer),
        ):
            tables[label] = np.append(limits, top + 1).astype(np.uint32)
        digits["queue_digit"] = f"{name}_partition({name}_data_limits, queues[i])"
        digits["energy_digit"] = f"{name}_partition({name}_energy_limits, energy)"

    size = sum(table.nbytes for table in tables.values())
    fields: dict[str, Any] = system._asdict() | digits
    fields |= {"name": name, "NAME": name.upper(), "size": size, "unseen": len(actions)}
    fields |= {"queue_count": entries.shape[1], "energy_count": entries.shape[-2]}
    fields["needs_random"] = int(unseen or isinstance(policy, AggregatedPolicy))
    fields["tables"] = "".join(_array(f"{name}_{label}", table) for label, table in tables.items())
    fields |= {label: string.Template(part).substitute(fields) for label, part in parts.items()}
    return Header(_TEMPLATE.substitute(fields), size)


def _distinct(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The actions that occur, and each state's place among them; past the end if it has none."""
    seen = entries[:, 0] >= 0
    packed = np.ascontiguousarray(entries[seen]).view(f"V{entries[0].nbytes}").ravel()
    actions, places = np.unique(packed, return_inverse=True)
    rows = np.full(len(entries), len(actions))
    rows[seen] = places
    return actions.view(entries.dtype).reshape(-1, entries.shape[1]), rows


def _narrow(values: Any) -> np.ndarray:
    return np.ravel(values).astype(np.min_scalar_type(np.max(values)))


def _array(name: str, values: np.ndarray) -> str:
    lines = (",".join(map(str, values[i : i + 24].tolist())) for i in range(0, len(values), 24))
    body = textwrap.indent(",\n".join(lines), "    ")
    return f"static const {values.dtype}_t {name}[{len(values)}] = {{\n{body}\n}};\n"
