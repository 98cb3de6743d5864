"""What a device tells a policy beside the queues and the charge, and how it finds that out."""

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


class Sight(NamedTuple):
    """The inputs that a policy reads."""

    modes: bool = False
    harvest: bool = False
    channels: bool = False


class Digit(NamedTuple):
    """One process or channel: a digit of `Env.context`."""

    name: str  # as an argument of the C function
    size: int  # 0 if there are too many to number
    is_seen: bool
    meaning: str
    process: Process | None = None
    nodes: range = range(0)


def digits(env: Env, sight: Sight) -> list[Digit]:
    """The digits from the first that is seen, the most significant first."""
    *data, harvest = env.processes
    found = []
    for process, end in zip(data, itertools.accumulate(x.width for x in data)):
        if sight.modes and process.num_modes > 1:
            nodes = range(end - process.width, end)
            name = f"modes[{nodes[0]}{f'..{nodes[-1]}' * (len(nodes) > 1)}]"
            meaning = _meaning(process, "bits that arrived")
            found.append(Digit(name, count_of(process), True, meaning, process, nodes))
    if (sight.harvest or found) and harvest.num_modes > 1:
        meaning = _meaning(harvest, "units harvested")
        found.append(Digit("harvest", count_of(harvest), sight.harvest, meaning))
    for node, count in enumerate(env.link.states.tolist()):
        if (sight.channels or found) and count > 1:
            found.append(Digit(f"channels[{node}]", count, sight.channels, _link(env, node)))
    return found


def count_of(process: Process) -> int:
    """Its contexts, or 0 if there are too many to number."""
    try:
        return process.num_contexts
    except checks.InputError:
        return 0


def contexts(found: list[Digit]) -> int:
    """The values that these digits can take, or 0 if one number cannot hold them."""
    count = math.prod(digit.size for digit in found)
    return count if count < 2**31 else 0


def mode_of(process: Process, context: str) -> str:
    """`Process.modes` in C, from the context of a process that feeds one buffer."""
    if isinstance(process, AutoregressiveProcess):
        return f"(uint32_t)esjax_bit_length({context})"
    if process.num_modes == process.num_contexts:
        return context
    return f"{context} * {process.num_modes} / {process.num_contexts}"


def decoding(source: CSource, found: list[Digit]) -> list[str]:
    """Statements that take `context` apart."""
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


def as_mode(digit: Digit) -> str:
    """What an entry of `modes` holds, if that is less than the digit."""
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
    link, kinds = env.link, env.link.kinds_of(node)
    assert env.channels is not None
    first = (link.level_bits[kinds] > 0).argmax(1)[:, None]
    least = np.take_along_axis(link.levels[kinds], first, 1)[:, 0]
    success = np.asarray(env.channels.success)[node, : len(least)]
    costs = _listed(np.where(least, least, np.inf))
    return (
        f"the state of the link. In each, sending anything takes {costs} "
        f"units, and gets through with a chance of {_listed(success)}. Take the state nearest to "
        "what the radio estimates from its signal strength and its recent acknowledgements."
    )


def _listed(numbers: np.ndarray) -> str:
    shown = ", ".join(f"{x:.4g}" for x in numbers[:_MOST_LISTED])
    return f"[{shown}{', ...' * (len(numbers) > _MOST_LISTED)}]"
