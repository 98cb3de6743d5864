"""A header's two entry points, their inputs, and the comment that may be its reader's only manual.

Besides the queues and the charge, a policy may read the modes of the arrivals and of the harvest,
and the states of the channels. `esjax_decide` takes those one by one. `esjax_act` takes them as the
*digits* of one mixed-radix number, the *context*.
"""

import collections
import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.firmware.source import CSource
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Process
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env

_MOST_LISTED = 24
_ACT = "    esjax_act(queues, energy, context, random, action)"
_DECIDE = "    esjax_decide(queues, energy, harvest, modes, channels, random, action)"
_ARGUMENTS = {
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
_UNKNOWN_CONTEXT = (
    "below ESJAX_CONTEXTS, as `env.context(state)` numbers it. For one trace, it is the part of "
    "the day: (slots since midnight) * ESJAX_CONTEXTS / (slots in a day), rounded down. Export "
    "with the system to have any other spelled out."
)


class _Digit(NamedTuple):
    """One arrival process or channel, as a digit of the context."""

    name: str  # as an argument of `esjax_decide`
    size: int  # how many values it takes, or 0 if there are too many to number
    meaning: str  # for the comment; empty if the policy does not read it
    statements: Sequence[str] = ()  # the C that stores it, if it is the last digit of `context`
    tables: Sequence[tuple[str, np.ndarray]] = ()  # that those statements read


def add_entry_points(source: CSource, env: Env | None, contexts: int, is_table: bool) -> list[str]:
    """Adds `esjax_act` and `esjax_decide`, and returns the lines of comment on how to call them.

    A table has only the first, and a system with too many contexts to number has only the second.
    Without a system, the digits are unknown and the policy's own count of `contexts` is used.
    """
    digits = _digits(env, source.reads, is_table) if env else []
    if env:
        contexts = math.prod(digit.size for digit in digits)
    source.define(contexts=contexts if contexts < 2**31 else 0)
    calls, meanings = [], _common_arguments(env)
    if 0 < contexts < 2**31:  # the context can be numbered in an int32
        # The macro peels the digits off `context`, from the least significant.
        steps = [" ".join([*x.statements, f"context /= {x.size};"]) for x in reversed(digits)]
        source.macros["SPLIT_CONTEXT"] = " \\\n    ".join(["", *steps])
        for name, table in itertools.chain(*(digit.tables for digit in digits)):
            source.table(name, table)
        source.use("act")
        calls.append(_ACT)
        meanings["context"] = _context_meaning(digits, contexts)
    if not is_table:
        source.use("decide")
        calls.append(_DECIDE)
        meanings["harvest, modes, channels"] = (
            "the inputs below, with ESJAX_NODES entries in each array. Others are not read, and an "
            "array may be NULL for all 0. A value past its range counts as the last."
            if digits
            else "not read: pass 0, NULL and NULL."
        )
    names_by_meaning = collections.defaultdict(list)  # digits that mean the same share an entry
    for name, size, meaning, *_ in digits:
        values = f"0 to {size - 1}, " if size else ""
        names_by_meaning[values + meaning if meaning else "not read: pass 0."].append(name)
    meanings |= {", ".join(names): meaning for meaning, names in names_by_meaning.items()}
    verb = "call either of" if len(calls) > 1 else "call"
    lines = [f"Once in each slot, before sending, {verb}", "", *calls, ""]
    for name, meaning in meanings.items():
        lines += textwrap.wrap(f"{name}: {meaning}", 90, subsequent_indent="    ")
    last = "The result is 1, or 0 in a state that a table never saw, where greedy has acted."
    return [*lines, "", last]


def _common_arguments(env: Env | None) -> dict[str, str]:
    """The meaning of each argument that both entry points have."""
    entries = dict(_ARGUMENTS)
    if env and env.age_nodes:
        which = "each node" if env.is_age.all() else f"the nodes {list(env.age_nodes)}"
        entries["queues"] += (
            f" For {which}, give the age instead: 1 if an update got through in the last slot, and "
            "otherwise one more than before."
        )
    if env and env.max_senders:
        entries["action"] += f" At most {env.max_senders} (ESJAX_SENDERS) are above 0."
    return entries


def _context_meaning(digits: list[_Digit], contexts: int) -> str:
    """What the comment says of the argument `context`."""
    if not digits:
        return _UNKNOWN_CONTEXT if contexts > 1 else "not read: pass 0."
    if len(digits) == 1:
        return f"the value of {digits[0].name}, below."
    listed = ", ".join(f"{digit.name} ({digit.size})" for digit in digits)
    return (
        "the inputs below as the digits of one number. Start from 0, and for each in turn "
        f"multiply by its count and add its value: {listed}."
    )


def _digits(env: Env, reads: dict[str, bool], is_table: bool) -> list[_Digit]:
    """The digits of the context from the first that the policy reads, most significant first.

    An unread digit after that one is listed too, since it sets the place values of those before.
    """
    digits = []
    for process, end in zip(env.data, itertools.accumulate(x.width for x in env.data)):
        if reads["modes"] and process.num_modes > 1:
            digits.append(_arrivals_digit(process, range(end - process.width, end), is_table))
    if (reads["harvest"] or digits) and env.harvest.num_modes > 1:
        size = count_contexts(env.harvest)
        meaning = _process_meaning(env.harvest, "units harvested") if reads["harvest"] else ""
        digits.append(_Digit("harvest", size, meaning, [f"slot.harvest = context % {size};"]))
    for node, size in enumerate(env.link.states.tolist()):
        if (reads["channels"] or digits) and size > 1:
            name = f"channels[{node}]"
            meaning = _channel_meaning(env, node) if reads["channels"] else ""
            digits.append(_Digit(name, size, meaning, [f"{name} = (uint8_t)(context % {size});"]))
    return digits


def _arrivals_digit(process: Process, nodes: range, is_table: bool) -> _Digit:
    """The digit of the arrivals at these nodes. Their modes may be coarser than the digit."""
    name = f"modes[{nodes[0]}..{nodes[-1]}]" if len(nodes) > 1 else f"modes[{nodes[0]}]"
    size, meaning = count_contexts(process), _process_meaning(process, "bits that arrived")
    if is_table:  # it reads the context whole
        return _Digit(name, size, meaning)
    if isinstance(process, AutoregressiveProcess):
        meaning += " In `modes`, give the number of binary digits of each node's carry (0 for 0)."
    elif process.num_modes < size:
        meaning += f" In `modes`, give that * {process.num_modes} / {size}, rounded down."
    if not size:  # too many contexts to number, so there is no `context` to take it from
        return _Digit(name, size, meaning)
    digit = f"context % {size}"
    if isinstance(process, AutoregressiveProcess) and len(nodes) > 1:
        # A table by context and node holds the mode, which is the bit length of the node's carry.
        _, bit_lengths = np.frexp(process.memories)
        table, start = f"modes_from_{nodes[0]}", f"{digit} * {len(nodes)}"
        statements = [f"modes[{x}] = esjax_{table}({start} + {i});" for i, x in enumerate(nodes)]
        return _Digit(name, size, meaning, statements, [(table, bit_lengths)])
    mode = mode_of(process, digit)
    return _Digit(name, size, meaning, [f"modes[{x}] = (uint8_t)({mode});" for x in nodes])


def count_contexts(process: Process) -> int:
    """The number of a process's contexts, or 0 if there are too many to enumerate."""
    try:
        return process.num_contexts
    except checks.InputError:
        return 0


def mode_of(process: Process, context: str) -> str:
    """`Process.modes` in C, from the context of a process that feeds one buffer."""
    if isinstance(process, AutoregressiveProcess):
        return f"(uint32_t)esjax_bit_length({context})"
    if process.num_modes == process.num_contexts:
        return context
    return f"{context} * {process.num_modes} / {process.num_contexts}"


def _process_meaning(process: Process, amounts: str) -> str:
    """How a device can tell the context of an arrival process, which brings these `amounts`."""
    if isinstance(process, AutoregressiveProcess):
        carry = f"the carry floor(A x), for the {amounts} x in the last slot"
        carry += f" (at most {process.cap}) and A = {[list(row) for row in process.matrix]}"
        if process.width == 1:
            return f"{carry}."
        return f"{carry}. Its digit is its rank, from 0, among all that can occur, sorted by node."
    if isinstance(process, Replay):
        clock = np.arange(process.trace_length) % process.period * process.phases // process.period
        if process.labels is None or np.array_equal(process.labels, clock):
            return (
                f"the part of the day: (slots since midnight) * {process.phases} / "
                f"{process.period}, rounded down. A day has {process.period} slots, and midnight "
                "is that of the trace's own clock."
            )
        return (
            "the mode of a chain that was fitted to a trace. It tells how bright the coming slot "
            "is, which a device cannot know, so flash a policy from `modes = 1`."
        )
    law = process.outcomes()[0]
    is_cycle = np.all(law.next_context == (law.context + 1) % law.num_contexts)
    if is_cycle:
        return f"a clock: (slots since the cycle began, as at midnight) % {law.num_contexts}."
    return (
        f"the mode of the coming slot. The mean {amounts} in each are {_listed(law.means())}; take "
        "the mode that best fits the last few slots, or the part of the day if modes mean that."
    )


def _channel_meaning(env: Env, node: int) -> str:
    """How a device can tell the state of a node's channel."""
    link, curves = env.link, env.link.curves_of(node)
    assert env.channels is not None
    levels = link.levels[curves]  # a row for each state of the channel
    least_energy = levels.astype(float).min(1, where=levels > 0, initial=np.inf)
    success = np.asarray(env.channels.success)[node, : len(least_energy)]
    return (
        f"the state of the link. In each, sending anything takes {_listed(least_energy)} "
        f"units, and gets through with a chance of {_listed(success)}. Take the state nearest to "
        "what the radio estimates from its signal strength and its recent acknowledgements."
    )


def _listed(numbers: np.ndarray) -> str:
    shown = ", ".join(f"{x:.4g}" for x in numbers[:_MOST_LISTED])
    return f"[{shown}, ...]" if len(numbers) > _MOST_LISTED else f"[{shown}]"
