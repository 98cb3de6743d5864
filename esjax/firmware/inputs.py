"""The inputs of an exported policy besides the queues and the charge: modes and channel states."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.firmware.source import CSource
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Process
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env

_MOST_LISTED = 24


class InputsRead(NamedTuple):
    """Which of the optional inputs a policy reads."""

    modes: bool = False
    harvest: bool = False
    channels: bool = False


class ContextDigit(NamedTuple):
    """One process or channel, as a digit of the mixed-radix number `Env.context`."""

    name: str  # as an argument of the C function
    size: int  # 0 if there are too many to number
    is_seen: bool
    meaning: str
    process: Process | None = None
    nodes: range = range(0)


def digits(env: Env, reads: InputsRead) -> list[ContextDigit]:
    """The digits of the context from the first that the policy reads, most significant first."""
    *data, harvest = env.processes
    found = []
    for process, end in zip(data, itertools.accumulate(x.width for x in data)):
        if reads.modes and process.num_modes > 1:
            nodes = range(end - process.width, end)
            name = f"modes[{nodes[0]}..{nodes[-1]}]" if len(nodes) > 1 else f"modes[{nodes[0]}]"
            meaning = _meaning(process, "bits that arrived")
            found.append(ContextDigit(name, count_of(process), True, meaning, process, nodes))
    if (reads.harvest or found) and harvest.num_modes > 1:
        meaning = _meaning(harvest, "units harvested")
        found.append(ContextDigit("harvest", count_of(harvest), reads.harvest, meaning))
    for node, count in enumerate(env.link.states.tolist()):
        if (reads.channels or found) and count > 1:
            found.append(ContextDigit(f"channels[{node}]", count, reads.channels, _link(env, node)))
    return found


def count_of(process: Process) -> int:
    """The number of a process's contexts, or 0 if there are too many to enumerate."""
    try:
        return process.num_contexts
    except checks.InputError:
        return 0


def contexts(found: list[ContextDigit]) -> int:
    """The number of contexts that these digits span, or 0 if it does not fit in int32."""
    count = math.prod(digit.size for digit in found)
    return count if count < 2**31 else 0


def mode_of(process: Process, context: str) -> str:
    """`Process.modes` in C, from the context of a process that feeds one buffer."""
    if isinstance(process, AutoregressiveProcess):
        return f"(uint32_t)esjax_bit_length({context})"
    if process.num_modes == process.num_contexts:
        return context
    return f"{context} * {process.num_modes} / {process.num_contexts}"


def decoding(source: CSource, found: list[ContextDigit]) -> list[str]:
    """The C statements that split `context` into its digits."""
    lines = []
    for digit in reversed(found):
        own, process = f"context % {digit.size}", digit.process
        if isinstance(process, AutoregressiveProcess) and process.width > 1:
            table = f"modes_from_{digit.nodes[0]}"
            source.table(table, np.frexp(process.memories)[1])
            for place, node in enumerate(digit.nodes):
                lines.append(f"modes[{node}] = esjax_{table}[{own} * {process.width} + {place}];")
        elif process is not None:
            lines += [f"modes[{x}] = (uint8_t)({mode_of(process, own)});" for x in digit.nodes]
        elif digit.name == "harvest":
            lines.append(f"slot.harvest = {own};")
        else:
            lines.append(f"{digit.name} = (uint8_t)({own});")
        lines.append(f"context /= {digit.size};")
    return lines[:-1]


def as_mode(digit: ContextDigit) -> str:
    """A sentence on how to turn the digit into an entry of `modes`, if the two differ."""
    process = digit.process
    if isinstance(process, AutoregressiveProcess):
        return " In `modes`, give the number of binary digits of each node's carry (0 for 0)."
    if process is not None and process.num_modes < digit.size:
        return f" In `modes`, give that * {process.num_modes} / {digit.size}, rounded down."
    return ""


def _meaning(process: Process, amounts: str) -> str:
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
    if np.all(law.next_context == (law.context + 1) % law.num_contexts):
        return f"a clock: (slots since the cycle began, as at midnight) % {law.num_contexts}."
    return (
        f"the mode of the coming slot. The mean {amounts} in each are {_listed(law.means())}; take "
        "the mode that best fits the last few slots, or the part of the day if modes mean that."
    )


def _link(env: Env, node: int) -> str:
    link, curves = env.link, env.link.curves_of(node)
    assert env.channels is not None
    first = (link.level_bits[curves] > 0).argmax(1)[:, None]
    least = np.take_along_axis(link.levels[curves], first, 1)[:, 0]
    success = np.asarray(env.channels.success)[node, : len(least)]
    costs = _listed(np.where(least, least, np.inf))
    return (
        f"the state of the link. In each, sending anything takes {costs} "
        f"units, and gets through with a chance of {_listed(success)}. Take the state nearest to "
        "what the radio estimates from its signal strength and its recent acknowledgements."
    )


def _listed(numbers: np.ndarray) -> str:
    shown = ", ".join(f"{x:.4g}" for x in numbers[:_MOST_LISTED])
    return f"[{shown}, ...]" if len(numbers) > _MOST_LISTED else f"[{shown}]"
