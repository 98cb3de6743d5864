"""The `kind` of each table in a scenario. A kind's keys are the arguments of its class."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.interface.model import Model
from esjax.model import conversion
from esjax.model.age import Age
from esjax.model.arrivals import laws
from esjax.model.arrivals.autoregressive import Autoregressive
from esjax.model.arrivals.modulated import MarkovModulated
from esjax.model.channel import Channel
from esjax.scenario.trace_files import TraceEntry
from esjax.scenario.units.packets import Packets

Table = dict[str, Any]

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


LAWS: Table = {
    "poisson": laws.Poisson,
    "exponential": laws.Exponential,
    "hyperexponential": laws.Hyperexponential,
    "bernoulli": laws.Bernoulli,
    "constant": laws.Constant,
    "categorical": laws.Categorical,
}
ARRIVALS: Table = LAWS | {
    "autoregressive": Autoregressive,
    "markov_modulated": MarkovModulated,
    "trace": TraceEntry,
    "age": Age,
}
CONVERSIONS: Table = {
    "log": conversion.Log,
    "sqrt_log": conversion.SqrtLog,
    "linear": conversion.Linear,
    "table": conversion.Tabulated,
    "packets": Packets,
}
CHANNELS: Table = {"markov": Channel, "rayleigh": Channel.rayleigh}


class Setting(NamedTuple):
    """A value as it was written, and its path for errors, such as "system.data.0"."""

    path: str
    value: Any


def table(path: str, value: object) -> Table:
    """A copy of a TOML table."""
    if not isinstance(value, dict):
        raise checks.refuse(path, "a table of keys and values", value)
    return dict(value)


def listed(path: str, value: object) -> list[Setting]:
    """The entries of a list. Any other value counts as a list of one."""
    if not isinstance(value, list):
        return [Setting(path, value)]
    return [Setting(f"{path}.{number}", entry) for number, entry in enumerate(value)]


def each(path: str, value: object, convert: Callable[[str, Any], Any]) -> Any:
    """`convert(path, value)`, or for a list, the list of its converted entries."""
    converted = [convert(*entry) for entry in listed(path, value)]
    return converted if isinstance(value, list) else converted[0]


def name_of(path: str, value: Any) -> str:
    """The name of a policy, a node or a part, which must be fit to print in any file."""
    is_line = isinstance(value, str) and value.strip() and not _CONTROLS.search(value)
    if not (is_line and len(value) <= _MAX_NAME):
        raise checks.refuse(path, f"one line of up to {_MAX_NAME} characters", value)
    return value


def check_keys(path: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuses a key that is not among the known ones."""
    for key in given:
        if key not in known:
            where = f"{path}.{key[:80]}".lstrip(".")
            raise checks.InputError(f"{where}: is not a known key; {checks.suggest(key, known)}")


def split(path: str, value: object, known: Collection[str]) -> tuple[str, Table]:
    """A table's checked `kind`, and its other keys."""
    settings = table(path, value)
    if "kind" not in settings:
        misspelt = [key for key in settings if "did you" in checks.suggest(key, ["kind"])]
        check_keys(path, misspelt, ["kind"])
        raise checks.InputError(f"{path}.kind: is missing; use one of {', '.join(known)}")
    return checks.choice(f"{path}.kind", settings.pop("kind"), known), settings


def split_registered(path: str, value: Table, known: Collection[str]) -> tuple[str, Table]:
    """Like `split`, for a table that may name a user's class."""
    try:
        return split(path, value, known)
    except checks.InputError as error:
        remedy = " (a kind of your own needs esjax.register and --plugin)"
        raise checks.InputError(f"{error}{remedy if 'kind' in value else ''}") from None


def model_class(system: Table) -> Any:
    """The class that the `kind` of a `[system]` table names."""
    return registry.MODELS[split_registered("system", system, registry.MODELS)[0]]


def check_arguments(
    path: str, make: Callable[..., Any], given: Table, also: Collection[str]
) -> None:
    """Refuses keys that neither `make` takes nor `also` lists, and missing ones that it needs."""
    parameters = [x for x in inspect.signature(make).parameters.values() if x.name[0] != "_"]
    check_keys(path, given, [*(x.name for x in parameters), *also])
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in given:
            raise checks.InputError(f"{path}.{parameter.name}: is missing, and has no default")


def call(path: str, make: Callable[..., Any], settings: Table, also: Collection[str] = ()) -> Any:
    """Calls `make(**settings)`, with errors that name the field.

    The keys in `also` are allowed in the table, but are not passed on.
    """
    check_arguments(path, make, settings, also)
    with checks.inside(path):
        return make(**typed(make, {key: x for key, x in settings.items() if key not in also}))


def build(path: str, value: object, known: Table) -> Any:
    """The object that a table with a `kind` describes."""
    kind, settings = split(path, value, known)
    return call(path, known[kind], settings)


def model_of(system: Table) -> Model:
    """The model of a table with a `kind`. A field may be a law: {kind = "poisson", mean = 1}."""
    cls, settings = model_class(system), {key: x for key, x in system.items() if key != "kind"}
    for key, value in settings.items():
        # A table, or a list of tables, stands for laws.
        if value and all(isinstance(x.value, dict) for x in listed(key, value)):
            settings[key] = each(f"system.{key}", value, lambda path, x: build(path, x, LAWS))
    return call("system", cls, settings)


def channel_of(path: str, value: object) -> Channel | None:
    """The channel of one node, or of all. An empty table stands for none."""
    settings = {} if value is None else table(path, value)
    return build(path, {"kind": "markov"} | settings, CHANNELS) if settings else None


def spelled_out(conversion: object) -> Any:
    """Expands a conversion written as "log" to the table {"kind": "log"}, or each in a list."""
    return each("", conversion, lambda _, x: {"kind": x} if isinstance(x, str) else x)


def width(arrivals: object) -> int:
    """How many nodes an entry of `data` covers, whether it is a table or an object."""
    if isinstance(arrivals, dict):
        # Only an autoregressive table covers several, with a law of noise for each.
        return len(listed("noise", arrivals.get("noise") or None))
    return getattr(arrivals, "width", 1)


def typed(cls: Any, settings: Table) -> Table:
    """Checks the settings of a model or a user's class against its annotations."""
    is_model = isinstance(cls, type) and issubclass(cls, Model)
    if cls.__module__.startswith("esjax.") and not is_model:
        return settings  # these check their own
    fields = (x for x in dataclasses.fields(cls) if x.name in settings)
    return settings | {x.name: _typed(x, settings[x.name], is_model) for x in fields}


def _typed(field: dataclasses.Field[Any], value: Any, is_of_model: bool) -> Any:
    """A value, checked against its field's annotation.

    A list becomes a tuple if the field is a tuple or is static, or else an array if it is numeric.
    """
    # The annotation is a class, or its text under `from __future__ import annotations`.
    name, type_name = field.name, getattr(field.type, "__name__", field.type)
    if type_name == "float":
        if isinstance(value, bool) or not isinstance(value, int | float | np.number):
            hint = "; several go in a sweep" if isinstance(value, list) else ""
            raise checks.refuse(name, f"one number{hint}", value)
        return float(value)
    if type_name == "int":
        return checks.count(name, value, -(2**31), 2**31 - 1)
    if type_name == "bool":
        return checks.flag(name, value)
    if type_name == "str" and not isinstance(value, str):
        raise checks.refuse(name, "text", value)
    if not isinstance(value, list):
        if type_name == "tuple" and is_of_model:
            raise checks.refuse(name, "a list", value)
        return value
    if type_name == "tuple" or field.metadata.get("static"):
        return tuple(value)
    if not all(isinstance(x, int | float) for x in jax.tree.leaves(value)):
        return value
    try:
        return np.array(value)
    except ValueError:
        raise checks.refuse(name, "lists of equal length", value) from None
