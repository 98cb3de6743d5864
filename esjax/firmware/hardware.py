"""The part of a header that ties a policy to its hardware: names, packets and voltages."""

import math
import re
from typing import NamedTuple

from esjax.firmware import rules
from esjax.firmware.source import CSource
from esjax.model.environment import Env

_MAX_LISTED = 32  # nodes that the comment describes one by one
_MAX_MILLIVOLTS = 65_535
_PACKETS = (
    "esjax_packets(node, channel, action[node], queues[node]) is the number of packets to",
    "    send, and esjax_packet_cost(node, channel) the units that the first one takes.",
)


class Hardware(NamedTuple):
    """What a scenario knows of a system beyond its `Env`. Every text may be the user's."""

    units: str = ""  # sentences on the slot, the unit of energy and the clock
    joules: float | None = None  # in a unit of energy
    names: tuple[str, ...] = ()  # of the nodes
    volts: tuple[float, float] | None = None  # of a capacitor when it is empty and when it is full
    parts: tuple[tuple[str, str], ...] = ()  # such as ("panel", its name)

    def add_to(self, source: CSource, env: Env | None) -> list[str]:
        """Adds the names and the functions for packets and voltages, and returns their comment.

        A system with no physical units gets no functions.
        """
        if self.names:  # an initialiser for an array of strings
            source.macros["NAMES"] = "{" + ", ".join(map(_literal, self.names)) + "}"
        lines = [f"The {role} is {_literal(name)}." for role, name in self.parts]
        if env is None or self.joules is None:
            return lines + [f"Node {i} is {_literal(x)}." for i, x in enumerate(self.names)]
        if not env.link.is_random and rules.has_few_levels(env):
            rules.add_levels(source, env)
            source.use("packets")
            node_lines = (self._node_line(env, i) for i in range(min(env.num_nodes, _MAX_LISTED)))
            lines += ["", *node_lines, "", *_PACKETS]
        source.use("charge")
        charge_line = (
            "esjax_capacitor_charge or esjax_cell_charge, below, turns a voltage into `energy`."
        )
        if self.volts and 1000 * self.volts[1] <= _MAX_MILLIVOLTS:
            # Both are rounded up, float error aside, so that the charge is never overstated.
            low, high = (math.ceil(1000 * x - 1e-6) for x in self.volts)
            source.define(empty_mv=low, full_mv=high)
            charge_line = (
                f"esjax_charge(millivolts) is `energy`, for the capacitor from {low} to {high} mV."
            )
        caution = "    It rounds down. Measure with the radios off, and subtract the ADC's error."
        return [*lines, charge_line, caution]

    def _node_line(self, env: Env, node: int) -> str:
        """A line of comment with a node's buffer, and the cost of its first packet."""
        curves = env.link.curves[env.link.curves_of(node)]  # one for each state of its channel
        # Level 0 sends nothing, so the first packet costs level 1, if the curve has one.
        costs = [str(x.levels[1]) if len(x.levels) > 1 else "no number of" for x in curves]
        cost = f"takes {' or '.join(costs)} units" + (", by channel" if len(costs) > 1 else "")
        name = f"Node {node} {_literal(self.names[node])}" if self.names else f"Node {node}"
        if node in env.age_nodes:
            return f"{name}: an update {cost}; send one if its action is above 0."
        most_sent, buffer = max(x.mean_bits.max() for x in curves), env.link.buffers[node]
        return f"{name}: a packet {cost}; it sends up to {most_sent:g} a slot and holds {buffer}."


def _literal(text: str) -> str:
    """A C string that holds a line of text, and that is also safe inside a comment.

    Octal escapes replace what could end the string or the comment, or start a trigraph. They also
    hide a name that starts like the header's identifiers, whose prefix is replaced later.
    """
    risky = r'["\\\x00-\x1f]|(?<=\*)/|(?<=/)\*|(?<=\?)\?|(?<=esjax|ESJAX)_'
    return '"' + re.sub(risky, lambda found: f"\\{ord(found[0]):03o}", text) + '"'
