"""A policy as a C99 header that needs nothing but <stdint.h>."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.firmware import flash, hardware, inputs, rules, tables
from esjax.firmware.comment import usage
from esjax.firmware.hardware import Hardware
from esjax.firmware.source import CSource, c_file
from esjax.model.environment import Env, check_single
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.base import Policy, SystemSizes, check_single_policy
from esjax.policies.table import TablePolicy
from esjax.policies.tabulation import tabulate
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


def needs_system(policy: Any) -> bool:
    """Whether exporting this policy needs its environment. A batch of policies is refused."""
    check_single_policy(policy := wrap(policy))
    return not (is_table(policy) and tables.stands_alone(policy))


def has_own_code(policy: Any) -> bool:
    """Whether the policy's kind has a C implementation. Any other is exported as a table."""
    kind = registry.kind_of(policy)
    return bool(kind and (kind.write_c or hasattr(policy, "firmware_rows")))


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
    return header_of(policy, name, env)


def header_of(policy: Policy, name: str, env: Env | None, known: Hardware | None = None) -> Header:
    """`export_c`, with what is `known` of the system's hardware and physical units."""
    known = known or Hardware()
    if needs_system(policy) and env is None:
        raise checks.InputError("env: is missing; this policy does not hold its system, so pass it")
    if env is not None:
        check_single(env)
        if not has_own_code(policy):
            policy = tabulate(policy, env, _REMEDY)
        policy.check(env)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(policy)):
        raise checks.InputError("policy: holds numbers that are not finite; train it again")
    system = SystemSizes.of(env) if env else vars(policy)["system"]
    source, kind, tabular = CSource(), registry.kind_of(policy), is_table(policy)
    assert kind is not None
    source.define(nodes=system.nodes, data_buffer=max(system.buffers))
    source.define(energy_buffer=system.energy_buffer, contexts=1, needs_random=0, bytes=0)
    source.define(is_table=tabular, senders=(env and env.max_senders) or system.nodes)
    source.row("buffer", system.buffers)
    source.use("slot")
    if env and env.max_senders:
        source.use("senders")
    write: Callable[..., inputs.InputsRead] = kind.write_c or rules.rule_over_levels
    reads = write(source, policy, env)

    found = inputs.digits(env, reads) if env else []
    contexts = inputs.contexts(found) if env else system.contexts
    if not tabular:
        source.use("decide")
    decoding = []
    if contexts:  # a table reads the context whole, but its greedy needs the channels
        source.use("act")
        read = [x for x in found if not tabular or x.name.startswith("channels")]
        decoding = [f"    {line}\n" for line in inputs.decoding(source, read)]
    remarks = hardware.add(source, known, env)
    source.define(contexts=contexts, bytes=source.size)
    code = "\n".join(c_file(f"{file}.h") for file in source.files)
    code = code.replace("    /* the digits of the context */\n", "".join(decoding))

    title = f"An energy-sharing policy from esjax ({kind.c_title})."
    lines = [f"{title} Its tables take {source.size} bytes.", *textwrap.wrap(known.units, 90), ""]
    lines += usage(found, contexts, tabular, env) + remarks
    comment = "\n *".join(f" {line}".rstrip() for line in lines)
    text = (
        f"/*{comment}\n */\n#ifndef ESJAX_H\n#define ESJAX_H\n\n#include <stdint.h>\n\n"
        f"{flash.MACROS}\n{hardware.names_macro(known)}{source.declarations()}\n"
        f"{flash.with_loads(code, source.tables)}\n#endif\n"
    )
    return Header(_renamed(text, name), source.size)


def _renamed(text: str, name: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]
    name = name if name[:1].isalpha() else f"policy_{name}".rstrip("_")
    prefixes = {"esjax": name, "ESJAX": name.upper()}
    return re.sub(r"\b(esjax|ESJAX)(?=_)", lambda found: prefixes[found[0]], text)
