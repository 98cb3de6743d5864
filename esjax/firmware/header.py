"""A policy as a C99 header that needs nothing but <stdint.h>."""

import functools
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.firmware import flash, hardware, inputs, rules, tables
from esjax.firmware.comment import comment
from esjax.firmware.hardware import Hardware
from esjax.firmware.source import CSource, c_file
from esjax.model.environment import Env, check_single
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.base import Policy, check_single_policy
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
    buffers = env.data_buffers if env else vars(policy)["system"].buffers
    battery = env.energy_buffer if env else vars(policy)["system"].energy_buffer
    source, kind = CSource(), registry.kind_of(policy)
    assert kind is not None
    add: Any = kind.write_c or functools.partial(rules.rule_over_levels, kind.name)
    source.define(nodes=len(buffers), data_buffer=max(buffers), energy_buffer=battery)
    source.define(contexts=1, needs_random=0, bytes=0, is_table=0)
    source.row("buffer", buffers)
    senders = env and env.max_senders
    source.define(senders=senders or len(buffers))
    source.use("slot", *["senders"] * bool(senders))
    reads, tabular = add(source, policy, env), is_table(policy)

    found = inputs.digits(env, reads) if env else []
    contexts = inputs.contexts(found) if env else vars(policy)["system"].contexts
    source.use(*["decide"] * (not tabular), *["act"] * bool(contexts))
    read = [x for x in found if contexts and (not tabular or x.name.startswith("channels"))]
    decoding = "".join(f"    {line}\n" for line in inputs.decoding(source, read))
    remarks = hardware.add(source, known, env)
    source.define(contexts=contexts, bytes=source.size)
    code = "\n".join(c_file(f"{file}.h") for file in source.files)
    code = code.replace("    /* the digits of the context */\n", decoding)
    text = (
        comment(kind.c_title, source.size, found, contexts, tabular, known.units, remarks, env)
        + f"#ifndef ESJAX_H\n#define ESJAX_H\n\n#include <stdint.h>\n\n{flash.MACROS}\n"
        + f"{hardware.names_macro(known)}{source.declarations()}\n"
        + f"{flash.with_loads(code, source.tables)}\n#endif\n"
    )
    return Header(_renamed(text, name), source.size)


def _renamed(text: str, name: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]
    name = name if name[:1].isalpha() else f"policy_{name}".rstrip("_")
    prefixes = {"esjax": name, "ESJAX": name.upper()}
    return re.sub(r"\b(esjax|ESJAX)(?=_)", lambda found: prefixes[found[0]], text)
