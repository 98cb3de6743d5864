"""What a stored result depends on, as plain data that no change to esjax's inner names alters.

These descriptions are part of the folders' format: one that changes orphans users' results. So a
setting that a release adds must be None where it is not used.
"""

import dataclasses
import secrets
from typing import Any

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks, multihost
from esjax.arrays.identity import Identity, fingerprint, joined, running
from esjax.interface.faults import check_cheaply
from esjax.interface.model import Model
from esjax.interface.tables import identify_model
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.laws import Independent
from esjax.model.arrivals.modulated import ModulatedProcess
from esjax.model.arrivals.process import Process
from esjax.model.arrivals.replay import Replay
from esjax.model.channel import Channels
from esjax.model.environment import Env
from esjax.scenario.jobs import System, Written

# What a run's record or a table's row holds beside the metrics.
_RESERVED = {
    *("policy", "point", "seed", "seeds", "system", "steps", "file", "warmup", "cautions"),
    *("setting", "node", "nodes", "score", "exact", "exact_cost", "gap_percent"),
    *("lower", "upper", "converged", "multiplier", "parts", "drift", "ranges", "delays"),
    *("unsettled", "unseen", "has_policy", "second_half", "curve_steps", "curve_cost"),
    *("runs", "verdict", "generations", "slots_per_update"),
}


def system_of_models(training: Model, scoring: Model) -> System:
    """Checks the models, and keys them by their traced programs and their numbers."""
    codes, descriptions = [], []
    for model in dict.fromkeys((training, scoring)):  # once, if they are the same object
        if model.batch_shape:
            raise checks.InputError("env: is a stack of models; pass one at a time")
        check_cheaply(model)
        codes.append(code := identify_model(model))
        with running(code):
            for name in sorted(_RESERVED & set(model.info_shapes)):
                raise checks.InputError(
                    f"model: the info's {name!r} is a name in a study's tables; rename it"
                )
        layout = list(model.state_sizes.items()), model.action_rows
        descriptions.append((code.digest, layout, jax.tree.leaves(model)))
    # Hidden code, such as a callback, gets a new key each time, so its results are never reused.
    token = unrepeatable() if any(x.hidden for x in codes) else False
    return System(training, scoring, fingerprint((descriptions, token)), joined(*codes))


def unrepeatable() -> str:
    """Text that matches no stored run, for a callback, since nothing shows if that has changed."""
    return multihost.from_first(secrets.token_hex)


def of_system(env: Env) -> dict[str, Any]:
    """All that decides how a system behaves."""
    link, battery = env.link, env.battery
    return _in_use(
        data=[_of_process(x) for x in env.data],
        energy=_of_process(env.harvest),
        channels=env.channels and _of_process(env.channels),
        data_buffers=env.data_buffers,
        energy_buffer=env.energy_buffer,
        weights=(env.backlog_weight, env.drop_weight, env.energy_weight),
        battery=(battery.leakage, battery.idle_energy, battery.initial_energy),
        # The last bits of a logarithm differ between processors.
        curves=[(x.mean_bits, x.need, np.float32(x.log_need)) for x in link.curves],
        first_curves=link.first,
        peaks=link.peaks,
        in_packets=link.in_packets,
        ages=env.age_nodes,
        max_senders=env.max_senders,
    )


def _of_process(x: Process) -> tuple[Any, ...]:
    """The kind of an arrival process or of the channels, and all that decides its draws."""
    match x:
        case Independent():
            return "independent", x.table.entries
        case ModulatedProcess():
            return "markov_modulated", x.moves.entries, x.amounts.entries, x.random_start
        case AutoregressiveProcess():
            return "autoregressive", x.noise.entries, x.matrix, x.cap
        case Replay():
            return "trace", x.amounts, x.length, x.period, x.phases, x.counted, x.labels
        case Channels():
            return "channels", x.table.entries, x.success, x.sizes, x.random_start
    raise TypeError(f"{type(x).__name__} has no description")


def of_method(method: Any, code: Identity | None, written: Written | None) -> object:
    """A policy or a learner, given the identity of any user's code that it runs.

    A user's own is its traced program and its numbers. A built-in one is its kind and settings: as
    `written` in a table if it was, so that its results outlast a change to a default.
    """
    kind = registry.kind_of(method)
    if code and not (kind and kind.is_builtin):
        return code.digest, jax.tree.leaves(method)
    fields = {
        x.name: getattr(method, x.name) for x in dataclasses.fields(method) if x.name[0] != "_"
    }
    name, settings = written or (kind.name if kind else None, _in_use(**fields))
    if code is None:
        return name, settings
    # A function among the settings, such as a schedule, is described by the code's digest.
    return name, {key: "code" if callable(x) else x for key, x in settings.items()}, code.digest


def _in_use(**settings: Any) -> dict[str, Any]:
    return {name: x for name, x in settings.items() if x is not None}
