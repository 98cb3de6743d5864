"""The usage comment at the top of an exported header, which may be its reader's only manual."""

import collections
import textwrap

from esjax.firmware import inputs
from esjax.firmware.inputs import ContextDigit
from esjax.model.environment import Env

_ACT = "esjax_act(queues, energy, context, random, action)"
_DECIDE = "esjax_decide(queues, energy, harvest, modes, channels, random, action)"
_COMMON = {
    "queues": "ESJAX_NODES entries: what waits at each node at the start of the slot, in the "
    "system's whole units of data (the bits that its conversion gives). More than a buffer counts "
    "as full.",
    "energy": "the charge that may be spent, in the system's whole units of energy (those that "
    "its conversion takes), rounded down. More than ESJAX_ENERGY_BUFFER counts as full.",
    "random": "gives 32 random bits. It is called only if ESJAX_NEEDS_RANDOM is 1, and may "
    "otherwise be NULL.",
    "action": "ESJAX_NODES entries are written: the units of energy that each node is to spend. "
    "None passes its node's peak, and together they never pass `energy`.",
}
_UNKNOWN = (
    "below ESJAX_CONTEXTS, as `env.context(state)` numbers it. For one trace, it is the part of "
    "the day: (slots since midnight) * ESJAX_CONTEXTS / (slots in a day), rounded down. Export "
    "with the system to have any other spelled out."
)


def usage(found: list[ContextDigit], contexts: int, is_table: bool, env: Env | None) -> list[str]:
    """The lines on how to call a header. `found` is empty if it was exported without its system."""
    calls = [_ACT] if contexts else []
    calls += [] if is_table else [_DECIDE]
    entries = dict(_COMMON)
    if env and env.age_nodes:
        which = "each node" if env.is_age.all() else f"the nodes {list(env.age_nodes)}"
        entries["queues"] += (
            f" For {which}, give the age instead: 1 if an update got through in the last slot, and "
            "otherwise one more than before."
        )
    if env and env.max_senders:
        entries["action"] += f" At most {env.max_senders} (ESJAX_SENDERS) are above 0."
    if contexts:
        entries["context"] = _context(found, contexts)
    if not is_table:
        entries["harvest, modes, channels"] = (
            "the inputs below, with ESJAX_NODES entries in each array. Others are not read, and an "
            "array may be NULL for all 0. A value past its range counts as the last."
            if found
            else "not read: pass 0, NULL and NULL."
        )
    alike = collections.defaultdict(list)
    for digit in found:
        meaning = digit.meaning + ("" if is_table else inputs.as_mode(digit))
        meaning = f"0 to {digit.size - 1}, {meaning}" if digit.size else meaning
        alike[meaning if digit.is_seen else "not read: pass 0."].append(digit.name)
    entries |= {", ".join(names): meaning for meaning, names in alike.items()}
    call = "call either of" if len(calls) > 1 else "call"
    lines = [f"Once in each slot, before sending, {call}", ""]
    lines += [*(f"    {call}" for call in calls), ""]
    for name, meaning in entries.items():
        lines += textwrap.wrap(f"{name}: {meaning}", 90, subsequent_indent="    ")
    last = "The result is 1, or 0 in a state that a table never saw, where greedy has acted."
    return [*lines, "", last]


def _context(found: list[ContextDigit], contexts: int) -> str:
    if not found:
        return _UNKNOWN if contexts > 1 else "not read: pass 0."
    if len(found) == 1:
        return f"the value of {found[0].name}, below."
    listed = ", ".join(f"{digit.name} ({digit.size})" for digit in found)
    return (
        "the inputs below as the digits of one number. Start from 0, and for each in turn "
        f"multiply by its count and add its value: {listed}."
    )
