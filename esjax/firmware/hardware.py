"""The part of a header that ties a policy to its hardware: names, packets and voltages."""

import math
import re
from typing import NamedTuple

import numpy as np

from esjax.firmware import rules
from esjax.firmware.source import CSource
from esjax.model.environment import Env

_MAX_LISTED = 32  # nodes that the comment describes one by one
_MAX_MILLIVOLTS = 65_535


class Hardware(NamedTuple):
    """What a scenario knows of a system beyond its `Env`. Every text may be the user's."""

    units: str = ""  # sentences on the slot, the unit of energy and the clock
    joules: float | None = None  # in a unit of energy
    names: tuple[str, ...] = ()  # of the nodes
    volts: tuple[float, float] | None = None  # of a capacitor when it is empty and when it is full
    parts: tuple[tuple[str, str], ...] = ()  # such as ("panel", its name)


def add(source: CSource, hardware: Hardware, env: Env | None) -> list[str]:
    """Adds the functions for packets and voltages, and returns lines of comment on them.

    A system with no physical units gets neither.
    """
    lines = [f"The {role} is {literal(name)}." for role, name in hardware.parts]
    if env is None or hardware.joules is None:
        return lines + [f"Node {i} is {literal(x)}." for i, x in enumerate(hardware.names)]
    if not env.link.is_random and rules.has_few_levels(env):
        rules.add_levels(source, env)
        source.use("packets")
        lines += ["", *_node_lines(hardware, env), ""]
        lines += [
            "esjax_packets(node, channel, action[node], queues[node]) is the number of packets to",
            "    send, and esjax_packet_cost(node, channel) the units that the first one takes.",
        ]
    source.use("charge")
    if hardware.volts and 1000 * hardware.volts[1] <= _MAX_MILLIVOLTS:
        # Both are rounded up, so that the charge is never overstated.
        empty, full = (math.ceil(1000 * x - 1e-6) for x in hardware.volts)
        source.define(empty_mv=empty, full_mv=full)
        how = f"esjax_charge(millivolts) is `energy`, for the capacitor from {empty} to {full} mV."
    else:
        how = "esjax_capacitor_charge or esjax_cell_charge, below, turns a voltage into `energy`."
    care = "    It rounds down. Measure with the radios off, and subtract the ADC's error."
    return [*lines, how, care]


def names_macro(hardware: Hardware) -> str:
    """The definition of `ESJAX_NAMES`, an initialiser for an array of strings, if there are any."""
    listed = ", ".join(map(literal, hardware.names))
    return f"#define ESJAX_NAMES {{{listed}}}\n" if listed else ""


def literal(text: str) -> str:
    """A C string that holds a line of text, and that is also safe inside a comment.

    Octal escapes replace what could end the string or the comment, or start a trigraph. They also
    hide a name that starts like the header's identifiers, whose prefix is replaced later.
    """
    risky = r'["\\\x00-\x1f]|(?<=\*)/|(?<=/)\*|(?<=\?)\?|(?<=esjax|ESJAX)_'
    return '"' + re.sub(risky, lambda found: f"\\{ord(found[0]):03o}", text) + '"'


def _node_lines(hardware: Hardware, env: Env) -> list[str]:
    """A line for each node, with its buffer and the cost of its first packet."""
    link, lines = env.link, []
    for node in range(min(env.num_nodes, _MAX_LISTED)):
        curves = link.curves[link.first[node] :][: link.states[node]]
        costs = [x.levels[1] if len(x.levels) > 1 else None for x in curves]
        units = " or ".join("no number of" if x is None else str(x) for x in costs)
        name = f" {literal(hardware.names[node])}" if hardware.names else ""
        most = max(np.max(x.mean_bits) for x in curves)
        cost = f"takes {units} units, by channel" if len(costs) > 1 else f"takes {units} units"
        if node in env.age_nodes:
            lines.append(f"Node {node}{name}: an update {cost}; send one if its action is above 0.")
        else:
            holds = f"it sends up to {most:g} a slot and holds {link.buffers[node]}"
            lines.append(f"Node {node}{name}: a packet {cost}; {holds}.")
    return lines
