"""A policy as a C99 header that needs nothing but <stdint.h>."""

import re
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.firmware import inputs
from esjax.firmware.hardware import Hardware
from esjax.firmware.source import CSource
from esjax.model.environment import Env, check_single
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.base import Policy, SystemSizes, check_single_policy
from esjax.policies.table import TablePolicy, tabulate
from esjax.policies.user import wrap

_REMEDY = "export a built-in rule, or what decomposed or default cross_entropy has learned"


class Header(NamedTuple):
    """What `export_c` gives.

    Attributes:
      text: the C header.
      size: the bytes that its tables take.
    """

    text: str
    size: int


def needs_system(policy: Policy) -> bool:
    """Whether exporting this policy needs its environment. A batch of policies is refused.

    A table does not if it never falls back on greedy, or if it holds all that greedy needs.
    """
    check_single_policy(wrap(policy))
    if isinstance(policy, TablePolicy) and np.min(policy.actions) >= 0:
        return False
    return not (isinstance(policy, TablePolicy | AggregatedPolicy) and policy.system.need)


def has_own_code(policy: Policy) -> bool:
    """Whether the policy's kind has a C implementation. Any other is exported as a table."""
    kind = registry.kind_of(policy)
    return bool(kind and kind.write_c)


def is_table(policy: Policy) -> bool:
    """Whether the policy is a lookup table, whose export is exact."""
    return isinstance(policy, TablePolicy | AggregatedPolicy)


def export_c(policy: Any, name: str = "esjax_policy", *, env: Env | None = None) -> Header:
    """A policy as C99 in whole numbers, with no heap. Its comment says how to call it.

    Args:
      policy: a table or an aggregated table, `Greedy`, `MaxWeight`, `MeanHarvest`, `Reserve`,
        `Whittle`, or the policy of `Decomposed` or of `CrossEntropy` with its defaults. Any other
        policy is exported as a table over all states, if it is deterministic and has no memory.
      name: the prefix of the identifiers, less any characters that C does not allow.
      env: the system. Only a table can do without it.
    """
    return header_of(policy, name, env, Hardware())


def header_of(policy: Policy, name: str, env: Env | None, hardware: Hardware) -> Header:
    """`export_c`, with what is known of the system's hardware and physical units."""
    if needs_system(policy) and env is None:
        raise checks.InputError("env: is missing; this policy does not hold its system, so pass it")
    if env is not None:
        check_single(env)
        if not has_own_code(policy):
            policy = tabulate(policy, env, _REMEDY)
        policy.check(env)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(policy)):
        raise checks.InputError("policy: holds numbers that are not finite; train it again")

    system = SystemSizes.of(env) if env else vars(policy)["system"]  # a table holds its sizes
    source, kind, tabular = CSource(), registry.kind_of(policy), is_table(policy)
    assert kind
    assert kind.write_c  # any other policy has been made a table
    source.define(nodes=system.nodes, data_buffer=max(system.buffers), senders=system.nodes)
    source.define(energy_buffer=system.energy_buffer, is_table=tabular, needs_random=0)
    source.row("buffer", system.buffers)
    source.use("slot")
    if env and env.max_senders:
        source.define(senders=env.max_senders)
        source.use("senders")
    kind.write_c(source, policy, env)
    usage = inputs.add_entry_points(source, env, system.contexts, tabular)
    remarks = hardware.add_to(source, env)
    source.define(bytes=source.size)

    title = f"An energy-sharing policy from esjax ({kind.c_title})."
    lines = [f"{title} Its tables take {source.size} bytes.", *textwrap.wrap(hardware.units, 90)]
    comment = "\n *".join(f" {line}".rstrip() for line in [*lines, "", *usage, *remarks])
    guard = "#ifndef ESJAX_H\n#define ESJAX_H\n\n#include <stdint.h>\n"
    text = f"/*{comment}\n */\n{guard}\n{source.text()}\n#endif\n"
    return Header(_with_prefix(text, name), source.size)


def _with_prefix(text: str, name: str) -> str:
    """The header with the user's name, made into an identifier, in place of `esjax` and `ESJAX`."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]
    name = name if name[:1].isalpha() else f"policy_{name}".rstrip("_")
    prefixes = {"esjax": name, "ESJAX": name.upper()}
    return re.sub(r"\b(esjax|ESJAX)(?=_)", lambda found: prefixes[found[0]], text)
