"""A `Model` as the system of a study, from Python or from a `[system]` table with a `kind`."""

import dataclasses
import secrets
from typing import Any

import jax

from esjax.arrays import checks, multihost
from esjax.arrays.fingerprint import fingerprint
from esjax.arrays.identity import joined, running
from esjax.interface.faults import check_cheaply
from esjax.interface.model import Model
from esjax.interface.tables import identify_model
from esjax.scenario import kinds, methods
from esjax.scenario.jobs import System

# What a run's record or a table's row holds beside the metrics.
_RESERVED = {
    *("policy", "point", "seed", "seeds", "system", "steps", "file", "warmup", "cautions"),
    *("setting", "node", "nodes", "score", "exact", "exact_cost", "gap_percent"),
    *("lower", "upper", "converged", "multiplier", "parts", "drift", "ranges", "delays"),
    *("unsettled", "unseen", "has_policy", "second_half", "curve_steps", "curve_cost"),
    *("runs", "verdict", "generations", "slots_per_update"),
}


def system_of(training: Model, scoring: Model) -> System:
    """Checks the models, and keys them by their traced programs and their numbers."""
    codes, described = [], []
    for model in dict.fromkeys((training, scoring)):
        if model.batch_shape:
            raise checks.InputError("env: is a stack of models; pass one at a time")
        check_cheaply(model)
        codes.append(code := identify_model(model))
        with running(code):
            for name in sorted(_RESERVED & set(model.info_shapes)):
                raise checks.InputError(
                    f"model: the info's {name!r} is a name in a study's tables; rename it"
                )
        form = list(model.state_sizes.items()), model.action_rows
        described.append((code.digest, form, jax.tree.leaves(model)))
    # Nothing shows whether a callback has changed, so a model with one matches no stored run.
    token = any(x.hidden for x in codes) and multihost.from_first(secrets.token_hex)
    return System(training, scoring, fingerprint((described, token)), joined(*codes))


def model_of(table: dict[str, Any]) -> Model:
    """The model of a table with a `kind`. A field may be a law: {kind = "poisson", mean = 1}."""
    cls, settings = kinds.model_class(table), {x: y for x, y in table.items() if x != "kind"}
    for key, value in settings.items():
        if isinstance(value, dict):
            settings[key] = kinds.build(f"system.{key}", value, kinds.LAWS)
        elif isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            settings[key] = kinds.build_each(f"system.{key}", value, kinds.LAWS)
    with checks.inside("system"):
        settings = methods.typed_settings(cls, settings)
    return kinds.call("system", cls, settings)


def with_list_defaults(table: dict[str, Any]) -> dict[str, Any]:
    """The table with the lists that it leaves out, so that a sweep can name their entries."""

    def listed(value: object) -> object:
        return [listed(x) for x in value] if isinstance(value, tuple) else value

    fields = dataclasses.fields(kinds.model_class(table))
    return {x.name: listed(x.default) for x in fields if isinstance(x.default, tuple)} | table
