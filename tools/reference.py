"""A MkDocs hook that fills in the pages of docs/reference.

A line such as `<!-- reference: commands -->` becomes the blocks that `PARTS` gives for it.
mkdocstrings renders the docstrings of Python names. Anything public that has no description raises
`UndocumentedError`.
"""

import argparse
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import griffe

import esjax
from esjax import cli, registry
from esjax.exact.constrained import ConstrainedSolution
from esjax.firmware.header import Header
from esjax.judging import targets, years
from esjax.learn.training import Curve, Result
from esjax.model.actions import ActionSet
from esjax.model.gauge import NodeMetrics
from esjax.scenario import kinds, methods, schema
from esjax.scenario.jobs import RunSettings
from esjax.scenario.trace_files import TraceEntry
from esjax.scenario.units import physical
from esjax.simulate.delays import DelayHistogram, MetricsWithDelays
from esjax.simulate.evaluation import Trajectory
from esjax.sizing import conditions, parts, specification

# Types that users get from a public function, but never import.
RETURNED = (
    *(ActionSet, ConstrainedSolution, Curve, DelayHistogram, Header),
    *(MetricsWithDelays, NodeMetrics, Result, Trajectory),
)
# Users do not call these classes with their fields, so they are shown without a signature.
NOT_CALLED = {
    *("Env", "Info", "Law", "Learner", "Measurements", "Metrics", "Policy", "Recurrent"),
    *("Reference", "Results", "Score", "Scoreboard", "Sizing", "Solution", "State"),
    *(cls.__name__ for cls in RETURNED),
}
OPAQUE = (esjax.Stream,)  # its fields are a generator's state, which users never read
# The public methods of classes that also have methods for esjax's own use. Of any other class, all
# are public that do not begin with an underscore or override one of a base class.
MEMBERS = {
    "Env": "reset step num_nodes data_buffers batch_shape channel context num_contexts",
    "Model": "sizes actions allowed act events require reset step index mask batch_shape",
    "Event": "",
    "Policy": "batch_shape check",
    "Channel": "rayleigh",
    "Law": "pmf",
    **dict.fromkeys(("AggregatedQLearning", "Reserve", "Whittle"), ""),
    **dict.fromkeys(("ConstrainedSolution", "Score"), ""),
}
# Where the settings are described that a class shares with something else.
SHARED = {
    esjax.CombinedQLearning: [esjax.QLearning],
    esjax.AggregatedQLearning: [esjax.QLearning],
    esjax.ThresholdTuning: [esjax.QLearning],
    MetricsWithDelays: [esjax.Metrics],
    NodeMetrics: [esjax.Metrics],
    TraceEntry: [esjax.traces.read, esjax.traces.Measurements.to_trace],
}


class UndocumentedError(Exception):
    """A public name, argument, key or flag has no description."""


def summary(item: Any) -> str:
    """The first paragraph of the docstring."""
    # A dataclass or a named tuple with no docstring is given its signature as one.
    if not item.__doc__ or re.match(r"\w+\(.*\)$", item.__doc__):
        raise UndocumentedError(f"{item.__qualname__} has no docstring")
    return inspect.cleandoc(item.__doc__).split("\n\n")[0]


def entries(item: Any) -> dict[str, str]:
    """What the docstring lists under "Args" or "Attributes"."""
    sections = griffe.Docstring(item.__doc__ or "").parse("google", warnings=False)
    listed = (x.value for x in sections if x.kind.value in ("parameters", "attributes"))
    return {x.name.lstrip("*"): " ".join(x.description.split()) for group in listed for x in group}


def described(item: Any, names: Iterable[str]) -> dict[str, str]:
    """The description of each of these arguments or fields, which may be inherited."""
    found: dict[str, str] = {}
    for source in (*SHARED.get(item, ()), *reversed(getattr(item, "__mro__", [item]))):
        found |= entries(source)
    if missing := [name for name in names if name not in found]:
        raise UndocumentedError(f"{item.__qualname__} does not describe {', '.join(missing)}")
    return {name: found[name] for name in names}


def parameters(item: Any) -> dict[str, inspect.Parameter]:
    declared = inspect.signature(item).parameters
    return {name: x for name, x in declared.items() if name != "self" and name[0] != "_"}


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """A Markdown table, or nothing if it has no rows."""
    header, rows = list(header), list(rows)
    escaped = (
        [re.sub(r"\||^\*(?= )", r"\\\g<0>", cell) for cell in row]
        for row in [header, ["---"] * len(header), *rows]
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in escaped) if rows else ""


def default_steps(item: Any) -> str:
    steps = getattr(item, "default_steps", None)
    return f"By default each seed trains on {steps:,} slots." if steps else ""


def call(name: str, item: Any) -> str:
    """The signature. mkdocstrings reads the source, and cannot tell that a class is a dataclass."""
    bare = [x.replace(annotation=x.empty) for x in parameters(item).values()]
    text = re.sub(r"<[^=]*>", "...", f"{name}{inspect.Signature(bare)}").replace("'", '"')
    text = textwrap.fill(text.replace(repr(math.e), "math.e"), 96, subsequent_indent="    ")
    return f"```py\n{text}\n```"


def members(cls: type) -> list[str]:
    if cls.__name__ in MEMBERS:
        return MEMBERS[cls.__name__].split()
    return [
        name
        for name, value in vars(cls).items()
        if (inspect.isroutine(value) or isinstance(value, property))
        and name[0] != "_"
        and not any(hasattr(base, name) for base in cls.__bases__)
        and name not in getattr(cls, "__dataclass_fields__", ())
    ]


def python_names(module: ModuleType, returned: Iterable[type] = ()) -> Iterator[str]:
    """A section for each public function, and then for each class."""
    items = {name: getattr(module, name) for name in module.__all__}
    items |= {cls.__name__: cls for cls in returned}
    for title, belongs in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        yield f"## {title}"
        for name in sorted(name for name in items if belongs(inspect.unwrap(items[name]))):
            yield f"### {name}"
            yield from python_name(f"{module.__name__}.{name}", items[name])


def python_name(path: str, item: Any) -> Iterator[str]:
    summary(item)
    fields, shown = getattr(item, "_fields", ()), members(item) if inspect.isclass(item) else []
    if item in OPAQUE:
        fields = ()
    elif item.__name__ not in NOT_CALLED and not hasattr(item, "with_traceback"):
        yield call(path, item)
        # Prose is enough for a function of one or two arguments.
        if inspect.isclass(item) or entries(item) or len(parameters(item)) > 2:
            fields = parameters(item)
    inherited = {x: words for x, words in described(item, fields).items() if x not in entries(item)}
    for name in shown:
        member = getattr(item, name)
        summary(member.fget if isinstance(member, property) else member)
    yield f"::: {item.__module__}.{item.__qualname__}\n    options: {{members: {shown}}}"
    yield table(("Also", "Meaning"), ((f"`{name}`", words) for name, words in inherited.items()))
    yield default_steps(item)


def keys(descriptions: Mapping[str, str]) -> Iterator[str]:
    if missing := [key for key, words in descriptions.items() if not words]:
        raise UndocumentedError(f"the scenario's key {missing[0]} has no description")
    yield table(("Key", "Meaning"), ((f"`{key}`", x) for key, x in descriptions.items()))


def settings(make: Any) -> Iterator[str]:
    """The keys of a table that is passed to `make`, with their defaults as TOML."""
    declared = parameters(make)

    def default(key: str) -> str:
        value = declared[key].default
        if value is inspect.Parameter.empty and make is not esjax.MeanHarvest:
            return "required"
        if value is None or value == () or callable(value):
            return ""
        text = repr(value).replace("'", '"')
        return f"`{text.lower() if isinstance(value, bool) else text}`"

    rows = ((f"`{key}`", default(key), words) for key, words in described(make, declared).items())
    yield table(("Key", "Default", "Meaning"), rows)


def kind_sections(by_name: Mapping[str, Any]) -> Iterator[str]:
    for name, make in by_name.items():
        yield f"### {name}"
        yield summary(make)
        if (public := make.__qualname__.split(".")[0]) in esjax.__all__:
            yield f"In Python: [`esjax.{make.__qualname__}`](esjax.md#{public.lower()})."
        yield default_steps(make)
        yield from settings(make)


def policy_kinds() -> Iterator[str]:
    found = registry.scenario_kinds()
    return kind_sections({x: cls for x, cls in found.items() if registry.KINDS[x].is_builtin})


def margins() -> Iterator[str]:
    meanings = described(conditions.Condition, conditions.MARGINS)
    rows = (
        (f"`{key}`", conditions.amount_text(key, most), meanings[key])
        for key, (_, most) in conditions.MARGINS.items()
    )
    yield table(("Key", "At most", "What goes wrong"), rows)


def flags(parser: argparse.ArgumentParser) -> str:
    rows = []
    for action in parser._actions:
        if isinstance(action, argparse._HelpAction | argparse._SubParsersAction):
            continue
        name = action.option_strings[-1] if action.option_strings else action.dest
        if not action.help:
            raise UndocumentedError(f"{parser.prog} does not describe {name}")
        if action.option_strings and action.nargs != 0:
            name += f" {action.metavar or action.dest.upper()}"
        words = action.help
        if action.choices:
            words += "; one of " + ", ".join(f"`{x}`" for x in action.choices)
        if action.required or not (action.option_strings or action.nargs == "?"):
            words += " (required)"
        rows.append((f"`{name}`", words))
    return table(("Argument", "Meaning"), rows)


def commands() -> Iterator[str]:
    parser = cli._parser()
    yield flags(parser)
    (found,) = (x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    for name, command in found.choices.items():
        if not (purpose := command.description):
            raise UndocumentedError(f"{command.prog} has no description")
        yield from (f"## esjax {name}", f"{purpose[0].upper()}{purpose[1:]}.", flags(command))


PARTS: dict[str, Callable[[], Iterable[str]]] = {
    "esjax": lambda: python_names(esjax, RETURNED),
    "esjax.models": lambda: python_names(esjax.models),
    "esjax.tasks": lambda: python_names(esjax.tasks),
    "esjax.traces": lambda: python_names(esjax.traces),
    "top level": lambda: keys(schema.TABLES),
    "system": lambda: (*settings(esjax.make_env), *keys(physical.KEYS)),
    "run": lambda: settings(RunSettings),
    "size": lambda: keys(specification.KEYS),
    "parts": lambda: keys(parts.KEYS),
    "margins": margins,
    "targets": lambda: keys(targets.KEYS | years.KEYS),
    "policy": lambda: (*keys(methods.KEYS), *policy_kinds()),
    "laws": lambda: [", ".join(f"[`{name}`](#{name})" for name in kinds.LAWS)],
    "arrivals": lambda: kind_sections(kinds.ARRIVALS),
    "conversions": lambda: kind_sections(kinds.CONVERSIONS),
    "channels": lambda: kind_sections(kinds.CHANNELS),
    "commands": commands,
}


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"<!-- reference: (.*?) -->", lambda x: "\n\n".join(PARTS[x[1]]()), markdown)
