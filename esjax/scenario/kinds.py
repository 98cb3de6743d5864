"""The `kind` of each table in a scenario. A kind's keys are the arguments of its class."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from esjax import registry
from esjax.arrays import checks
from esjax.model import conversion
from esjax.model.age import Age
from esjax.model.arrivals import laws
from esjax.model.arrivals.autoregressive import Autoregressive
from esjax.model.arrivals.modulated import MarkovModulated
from esjax.model.channel import Channel
from esjax.scenario.trace_files import TraceEntry
from esjax.scenario.units.packets import Packets

_MAX_NAME = 100
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@registry.builtin("optimal")
@dataclasses.dataclass(frozen=True)
class Optimal:
    """The exact optimum, from `esjax.solve`.

    Attributes:
      rtol: stop once the bounds are within this share of the cost: 1e-6, or 1e-3 above two million
        states, or 1e-5 under a limit.
      atol: or once they are this close. By default it is 1e-9 of the least cost weight.
      max_sweeps: give up after this many sweeps, with the bounds so far.
      max_loss: the greatest share of all data that may be dropped.
      max_energy: or else the most energy that may be spent in a slot on average, in units or as in
        "2 mW".
    """

    rtol: float | None = None
    atol: float | None = None
    max_sweeps: int | None = None
    max_loss: float | None = None
    max_energy: float | None = None


@registry.builtin("saved")
@dataclasses.dataclass(frozen=True)
class Saved:
    """A policy in a file.

    Attributes:
      file: a `.npz` file from a result folder or from `esjax.save_policy`. A batch there has one
        member for each seed.
    """

    file: str


LAWS: dict[str, Any] = {
    "poisson": laws.Poisson,
    "exponential": laws.Exponential,
    "hyperexponential": laws.Hyperexponential,
    "bernoulli": laws.Bernoulli,
    "constant": laws.Constant,
    "categorical": laws.Categorical,
}
ARRIVALS: dict[str, Any] = LAWS | {
    "autoregressive": Autoregressive,
    "markov_modulated": MarkovModulated,
    "trace": TraceEntry,
    "age": Age,
}
CONVERSIONS: dict[str, Any] = {
    "log": conversion.Log,
    "sqrt_log": conversion.SqrtLog,
    "linear": conversion.Linear,
    "table": conversion.Tabulated,
    "packets": Packets,
}
CHANNELS: dict[str, Any] = {"markov": Channel, "rayleigh": Channel.rayleigh}


def table(path: str, value: Any) -> dict[str, Any]:
    """A copy of a TOML table."""
    if not isinstance(value, dict):
        raise checks.refuse(path, "a table of keys and values", value)
    return dict(value)


def name_of(path: str, value: Any) -> str:
    """The name of a policy, a node or a part, which must be fit to print in any file."""
    is_line = isinstance(value, str) and value.strip() and not _CONTROLS.search(value)
    if not (is_line and len(value) <= _MAX_NAME):
        raise checks.refuse(path, f"one line of up to {_MAX_NAME} characters", value)
    return value


def node_names(value: Any, nodes: int) -> tuple[str, ...]:
    """The `names` of a `[system]` table."""
    if not isinstance(value, list) or len(value) != nodes:
        raise checks.refuse("system.names", f"a list of {nodes}, one for each node", value)
    for node, name in enumerate(value):
        if name_of(f"system.names.{node}", name) in value[:node]:
            raise checks.InputError(f"system.names.{node}: {name!r} is used twice; rename one")
    return tuple(value)


def check_keys(path: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuses a key that is not among the known ones."""
    for key in given:
        if key not in known:
            where = f"{path}.{key[:80]}".lstrip(".")
            raise checks.InputError(f"{where}: is not a known key; {checks.suggest(key, known)}")


def pop_kind(path: str, settings: dict[str, Any], kinds: Mapping[str, Any]) -> str:
    """Removes the key `kind` from a table, and returns its checked value."""
    if "kind" not in settings:
        misspelt = [key for key in settings if "did you" in checks.suggest(key, ["kind"])]
        check_keys(path, misspelt, ["kind"])
        raise checks.InputError(f"{path}.kind: is missing; use one of {', '.join(kinds)}")
    return checks.choice(f"{path}.kind", settings.pop("kind"), kinds)


def _registered(path: str, given: Mapping[str, Any], kinds: Mapping[str, Any]) -> str:
    """The checked `kind` of a table that may name a user's class."""
    try:
        return pop_kind(path, dict(given), kinds)
    except checks.InputError as error:
        remedy = " (a kind of your own needs esjax.register and --plugin)"
        raise checks.InputError(f"{error}{remedy if 'kind' in given else ''}") from None


def method_kind(path: str, given: Mapping[str, Any]) -> registry.Kind:
    """The kind of a `[[policy]]` table."""
    return registry.KINDS[_registered(path, given, registry.scenario_kinds())]


def model_class(given: Mapping[str, Any]) -> Any:
    """The class that the `kind` of a `[system]` table names."""
    return registry.MODELS[_registered("system", given, registry.MODELS)]


def call(path: str, make: Callable[..., Any], settings: Mapping[str, Any], also: Any = ()) -> Any:
    """Calls `make(**settings)`, with errors that name the field.

    The keys in `also` are allowed in the table, but are not passed on.
    """
    declared = inspect.signature(make).parameters
    parameters = {name: x for name, x in declared.items() if not name.startswith("_")}
    check_keys(path, settings, [*parameters, *also])
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in settings:
            raise checks.InputError(f"{path}.{name}: is missing, and has no default")
    with checks.inside(path):
        return make(**{key: value for key, value in settings.items() if key not in also})


def spelled_out(conversion: Any) -> Any:
    """Expands a conversion written as "log" to the table {"kind": "log"}, or each in a list."""
    if isinstance(conversion, list):
        return [spelled_out(entry) for entry in conversion]
    return {"kind": conversion} if isinstance(conversion, str) else conversion


def conversion_of(path: str, value: Any) -> Any:
    """The conversion of one node, or of all."""
    return build(path, spelled_out(value), CONVERSIONS)


def channel_of(path: str, value: Any) -> Any:
    """The channel of one node, or of all. An empty table stands for none."""
    settings = table(path, value)
    return build(path, {"kind": "markov"} | settings, CHANNELS) if settings else None


def build(path: str, value: Any, kinds: Mapping[str, Any]) -> Any:
    """The object that a table with a `kind` describes."""
    settings = table(path, value)
    make = kinds[pop_kind(path, settings, kinds)]
    for key in {"noise", "laws"} & set(settings) if kinds is ARRIVALS else ():
        settings[key] = build_each(f"{path}.{key}", settings[key], LAWS)
    return call(path, make, settings)


def build_each(path: str, value: Any, kinds: Mapping[str, Any]) -> list[Any]:
    """The objects that a list of tables describes. A single table counts as a list of one."""
    if not isinstance(value, list):
        return [build(path, value, kinds)]
    return [build(f"{path}.{number}", entry, kinds) for number, entry in enumerate(value)]
