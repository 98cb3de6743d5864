"""Writes docs/reference from the docstrings, the scenario's schema and the command's parser.

The pages are plain Markdown and are committed, so that they can be read without the site. Anything
public that has no description raises `UndocumentedError`.
"""

import argparse
import ast
import importlib
import inspect
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import esjax
from esjax import cli, registry
from esjax.exact.solution import ConstrainedSolution
from esjax.firmware.header import Header
from esjax.learn.training import Curve, Result
from esjax.model.actions import ActionSet
from esjax.scenario import kinds, methods, schema
from esjax.scenario.jobs import RunSettings
from esjax.scenario.trace_files import TraceEntry
from esjax.scenario.units import physical
from esjax.simulate.delays import DelayHistogram, MetricsWithDelays
from esjax.simulate.evaluation import Trajectory
from esjax.simulate.metrics import NodeMetrics
from esjax.sizing import conditions, parts, specification, targets

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "reference"
NOTICE = "<!-- Written by `make reference`. Edit the docstrings, not this file. -->"

# The sections of the page on `esjax`, each with the subpackages whose names it lists.
SECTIONS = {
    "Arrivals": ("model.arrivals", "model.age"),
    "Links": ("model.conversion", "model.channel"),
    "Environments": ("model",),
    "Policies": ("policies", "plugins", "firmware"),
    "Simulation": ("simulate",),
    "Exact methods": ("exact",),
    "Learners": ("learn",),
    "Studies": ("runs",),
    "Errors": ("arrays",),
}
# Types that users get from a public function, but never import.
RETURNED = (
    *(ActionSet, ConstrainedSolution, Curve, DelayHistogram, Header),
    *(MetricsWithDelays, NodeMetrics, Result, Trajectory),
)
# Users do not call these classes, so they are shown without a signature.
NOT_CALLED = {
    *("Env", "Info", "Law", "Learner", "Measurements", "Metrics", "Policy", "Reference", "Results"),
    *("Score", "Scoreboard", "Solution", "State", "EnvState", "EnvParams", "MARLState"),
    *(cls.__name__ for cls in RETURNED),
}
# The public methods of classes that also have methods for esjax's own use. Of any other class, all
# are public that do not begin with an underscore or override one of a base class.
MEMBERS = {
    "Env": "reset step num_nodes data_buffers batch_shape channel context num_contexts",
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


class Docstring(NamedTuple):
    """A docstring in Google's style."""

    text: str
    entries: dict[str, str]  # of "Args" or "Attributes"
    returns: str
    example: str

    @classmethod
    def parse(cls, name: str, docstring: str | None) -> "Docstring":
        # A dataclass or a named tuple with no docstring is given its signature as one.
        if not docstring or re.match(r"\w+\(.*\)$", docstring):
            raise UndocumentedError(f"{name} has no docstring")
        heading = r"\n\n(Args|Attributes|Returns|Example):\n"
        text, *rest = re.split(heading, inspect.cleandoc(docstring))
        found = {title: textwrap.dedent(body) for title, body in zip(rest[::2], rest[1::2])}
        listed = found.get("Args") or found.get("Attributes", "")
        entries = re.findall(r"^([*\w]+): (.*(?:\n .*)*)", listed, re.MULTILINE)
        described = {key: " ".join(words.split()) for key, words in entries}
        return cls(text, described, found.get("Returns", ""), found.get("Example", ""))

    @classmethod
    def of(cls, item: Any) -> "Docstring":
        return cls.parse(getattr(item, "__qualname__", str(item)), item.__doc__)


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """A Markdown table, or nothing if it has no rows."""
    header, rows = list(header), list(rows)
    escaped = (
        [re.sub(r"\||^\*(?= )", r"\\\g<0>", cell) for cell in row]
        for row in [header, ["---"] * len(header), *rows]
    )
    lines = (f"| {' | '.join(row)} |" for row in escaped)
    return "\n".join(lines) if rows else ""


def page(title: str, *blocks: str) -> str:
    return "\n\n".join([f"# {title}", NOTICE, *filter(None, blocks)]) + "\n"


def link(name: str, file: str = "") -> str:
    return f"[`{name}`]({file}#{name.lower()})"


def literal(value: Any) -> str:
    """A default value, as Python."""
    if callable(value):
        return "..."
    return "math.e" if value == math.e else repr(value).replace("'", '"')


def parameters(item: Any) -> dict[str, inspect.Parameter]:
    declared = inspect.signature(item).parameters
    return {name: x for name, x in declared.items() if name != "self" and name[0] != "_"}


def signature(item: Any) -> list[str]:
    """The arguments, without their annotations."""
    if item is esjax.Recurrent:  # it takes these, or a subclass's fields
        return ["init", "step"]
    shown = []
    for name, x in parameters(item).items():
        if x.kind == x.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        default = "" if x.default is x.empty else f"={literal(x.default)}"
        shown.append("**" * (x.kind == x.VAR_KEYWORD) + name + default)
    return shown


def call(name: str, arguments: list[str]) -> str:
    text = textwrap.fill(f"{name}({', '.join(arguments)})", 96, subsequent_indent="    ")
    return f"```py\n{text}\n```"


def described(item: Any, names: Iterable[str]) -> dict[str, str]:
    """The description of each of these arguments or fields, and of any others that it lists."""
    own, inherited = Docstring.of(item).entries, {}
    bases = [x for x in getattr(item, "__mro__", ())[:0:-1] if "Attributes:" in (x.__doc__ or "")]
    for source in (*SHARED.get(item, ()), *bases):
        inherited |= Docstring.of(source).entries
    names = list(names)
    if missing := [x for x in names if x not in own | inherited and f"**{x}" not in own]:
        raise UndocumentedError(f"{item.__qualname__} does not describe {', '.join(missing)}")
    return own | {key: words for key, words in inherited.items() if key in names and key not in own}


def entry(doc: Docstring, how_called: str, entries: Mapping[str, str]) -> Iterator[str]:
    yield how_called
    yield doc.text
    yield table(("Name", "Meaning"), ((f"`{key}`", words) for key, words in entries.items()))
    yield doc.returns and f"**Returns:** {doc.returns}"
    yield doc.example and f"```pycon\n{doc.example}\n```"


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


def function(name: str, item: Any) -> Iterator[str]:
    doc = Docstring.of(item)
    # Prose is enough for a method, and for a function of one or two arguments.
    is_long = "." not in item.__qualname__ and len(parameters(item)) > 2
    entries = described(item, parameters(item)) if doc.entries or is_long else {}
    return entry(doc, call(name, signature(item)), entries)


def python_name(prefix: str, name: str, item: Any) -> Iterator[str]:
    """The section on a function or a class."""
    yield f"### {name}"
    if not inspect.isclass(item):
        yield from function(f"{prefix}.{name}", item)
        return
    is_called = name not in NOT_CALLED and not issubclass(item, Exception)
    has_fields = is_called and item is not esjax.Recurrent
    fields = parameters(item) if has_fields else getattr(item, "_fields", ())
    how_called = call(f"{prefix}.{name}", signature(item)) if is_called else ""
    yield from entry(Docstring.of(item), how_called, described(item, fields))
    yield default_steps(item)
    for member in members(item):
        yield f"#### {name}.{member}"
        value = getattr(item, member)
        if isinstance(value, property):
            yield Docstring.of(value.fget).text
        else:
            yield from function(member, value)


def default_steps(cls: Any) -> str:
    steps = getattr(cls, "default_steps", None)
    return f"By default each seed trains on {steps:,} slots." if steps else ""


def section_of(item: Any) -> str:
    module = item.__module__.removeprefix("esjax.")
    return next(title for title, starts in SECTIONS.items() if module.startswith(starts))


def core_page() -> str:
    modules = ("__version__", "tasks", "traces")
    items = {name: getattr(esjax, name) for name in esjax.__all__ if name not in modules}
    items |= {cls.__name__: cls for cls in RETURNED}
    order = sorted(items, key=lambda name: (inspect.isclass(items[name]), name))
    grouped = {title: [x for x in order if section_of(items[x]) == title] for title in SECTIONS}
    blocks = [
        "The public interface is this page, [`esjax.tasks`](tasks.md), [`esjax.traces`](traces.md) "
        "and [the adapters](adapters.md). Everything else is internal. `esjax.__version__` is the "
        "installed version. The examples assume `import esjax, jax`.",
        table(("Topic", "Names"), ((x, ", ".join(map(link, y))) for x, y in grouped.items())),
    ]
    for title, names in grouped.items():
        blocks.append(f"## {title}")
        for name in names:
            blocks += python_name("esjax", name, items[name])
    return page("esjax", *blocks)


def module_page(name: str, guide: str) -> str:
    module = importlib.import_module(name)
    summary = Docstring.parse(name, module.__doc__).text.split("\n\n")[0]
    blocks = [f"{summary} See [the guide](../{guide})."]
    for title, is_class in (("Functions", False), ("Classes", True)):
        blocks.append(f"## {title}")
        for public in module.__all__:
            if inspect.isclass(item := getattr(module, public)) == is_class:
                blocks += python_name(name, public, item)
    return page(name, *blocks)


def adapter(library: str) -> Iterator[str]:
    """The section on an adapter. It is read as text, since its library may not be installed."""
    tree = ast.parse((ROOT / "esjax" / "adapters" / f"{library}.py").read_text())
    classes = {x.name: x for x in tree.body if isinstance(x, ast.ClassDef)}
    (public,) = (x for x in tree.body if ast.unparse(x).startswith("__all__"))

    def arguments(method: ast.FunctionDef) -> list[str]:
        for x in (*method.args.args, *method.args.kwonlyargs):
            x.annotation = None
        return ast.unparse(method.args).replace("'", '"').split(", ")[1:]

    yield f"## esjax.adapters.{library}"
    yield Docstring.parse(library, ast.get_docstring(tree)).text
    for name in ast.literal_eval(public.value):
        bases = [classes[x] for x in map(ast.unparse, classes[name].bases) if x in classes]
        body = [x for cls in (classes[name], *bases) for x in cls.body]
        defined = {x.name: x for x in body if isinstance(x, ast.FunctionDef)}
        doc = Docstring.parse(name, ast.get_docstring(classes[name]))
        yield f"### {name}"
        how_called = "" if name in NOT_CALLED else call(name, arguments(defined["__init__"]))
        yield from entry(doc, how_called, doc.entries)
        for member, method in defined.items():
            # A method with no docstring is the library's own, and is as that describes it.
            if member[0] != "_" and (text := ast.get_docstring(method)):
                doc = Docstring.parse(member, text)
                is_property = "property" in map(ast.unparse, method.decorator_list)
                yield f"#### {name}.{member}"
                yield from entry(
                    doc, "" if is_property else call(member, arguments(method)), doc.entries
                )


def adapters_page() -> str:
    start = "Each class also has its library's usual methods. See [the guide](../agents.md)."
    libraries = "gymnax", "gymnasium", "jaxmarl"
    return page("esjax.adapters", start, *(x for library in libraries for x in adapter(library)))


def keys(descriptions: Mapping[str, str]) -> str:
    if missing := [key for key, words in descriptions.items() if not words]:
        raise UndocumentedError(f"the scenario's key {missing[0]} has no description")
    return table(("Key", "Meaning"), ((f"`{key}`", x) for key, x in descriptions.items()))


def settings(make: Any, optional: Iterable[str] = ()) -> str:
    """The keys of a table that is passed to `make`, with their defaults as TOML."""
    declared = parameters(make)

    def default(key: str) -> str:
        value = declared[key].default
        if value is inspect.Parameter.empty and key not in optional:
            return "required"
        if value is None or value == () or callable(value):
            return ""
        text = repr(value).replace("'", '"')
        return f"`{text.lower() if isinstance(value, bool) else text}`"

    found = described(make, declared)
    rows = ((f"`{key}`", default(key), words) for key, words in found.items() if key in declared)
    return table(("Key", "Default", "Meaning"), rows)


def kind_sections(by_name: Mapping[str, Any]) -> Iterator[str]:
    for name, make in by_name.items():
        yield f"### {name}"
        yield Docstring.of(make).text.split("\n\n")[0]
        if make.__qualname__.split(".")[0] in esjax.__all__:
            anchor = make.__qualname__.replace(".", "").lower()
            yield f"In Python: [`esjax.{make.__qualname__}`](esjax.md#{anchor})."
        yield default_steps(make)
        yield settings(make, optional=["budget"] * (make is esjax.MeanHarvest))


def scenario_page() -> str:
    margins = described(conditions.Condition, conditions.MARGINS)
    built_in = {
        x: cls for x, cls in registry.scenario_kinds().items() if registry.KINDS[x].is_builtin
    }
    return page(
        "Scenario keys",
        "Every key of a scenario file. [Scenarios and results](../scenarios.md) explains the "
        "format and its units. Where the default is blank, the key is optional.",
        "## Top level",
        keys(schema.TABLES),
        "## [system]",
        "`data` and `energy` are [arrivals](#arrivals), `conversion` is a "
        "[conversion](#conversions), and `channel` is a [channel](#channels). A key marked \\* "
        'takes one value, or a list with one for each node. With `task = "Bursts-v0"` the table '
        "starts as that of a [benchmark task](../tasks.md), and other keys replace the task's own.",
        settings(esjax.make_env),
        keys(physical.KEYS),
        "## [run]",
        settings(RunSettings),
        "## [size]",
        "See [sizing](../sizing.md). It also takes the keys of [`[targets]`](#targets).",
        keys(specification.KEYS | conditions.KEYS),
        "### Parts",
        "An entry of `panel` or `battery` may be a table with these keys.",
        keys(parts.KEYS),
        "### Margins",
        table(
            ("Key", "At most", "What goes wrong"),
            (
                (f"`{key}`", conditions.amount_text(key, most), margins[key])
                for key, (_, most) in conditions.MARGINS.items()
            ),
        ),
        "## [targets]",
        keys(targets.KEYS),
        "## [[policy]]",
        "Each table has a `kind`, the keys of that kind, and these.",
        keys(methods.KEYS),
        *kind_sections(built_in),
        "## Arrivals",
        "Each is a table with a `kind`. Those under `noise` and `laws` can be "
        f"{', '.join(map(link, kinds.LAWS))}.",
        *kind_sections(kinds.ARRIVALS),
        "## Conversions",
        'Each is a table with a `kind`, or just the kind, as in `conversion = "log"`.',
        *kind_sections(kinds.CONVERSIONS),
        "## Channels",
        "The `kind` is `markov` by default, and an empty table stands for no channel.",
        *kind_sections(kinds.CHANNELS),
    )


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
        choices = ", ".join(f"`{x}`" for x in action.choices or ())
        is_optional = action.option_strings or action.nargs == "?"
        words = action.help + f"; one of {choices}" * bool(choices)
        rows.append((f"`{name}`", words + " (required)" * (action.required or not is_optional)))
    return table(("Argument", "Meaning"), rows)


def commands_page() -> str:
    parser = cli._parser()
    (commands,) = (x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    blocks = [
        "`python -m esjax` is the same as `esjax`, and every command takes `--help`. The exit "
        "status is 0 for success, 2 for bad input (with one line that names the field), 1 for a "
        "failed write or if no design meets its targets, and 130 after Ctrl-C.",
        flags(parser),
    ]
    for name, command in commands.choices.items():
        purpose = Docstring.parse(name, command.description).text
        blocks += [f"## esjax {name}", f"{purpose[0].upper()}{purpose[1:]}.", flags(command)]
    return page("Commands", *blocks)


def pages() -> dict[str, str]:
    """The text of each page, by its file's name."""
    return {
        "esjax.md": core_page(),
        "tasks.md": module_page("esjax.tasks", "tasks.md"),
        "traces.md": module_page("esjax.traces", "traces.md"),
        "adapters.md": adapters_page(),
        "scenario.md": scenario_page(),
        "commands.md": commands_page(),
    }


def outdated() -> list[str]:
    """The stored pages that differ from what the code gives now."""
    stored = {path.name: path.read_text("utf-8") for path in FOLDER.glob("*.md")}
    return sorted({name for name, _ in stored.items() ^ pages().items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if a page would change")
    if not parser.parse_args().check:
        for name, text in pages().items():
            (FOLDER / name).write_text(text, "utf-8")
    elif names := outdated():
        raise SystemExit(f"out of date in docs/reference: {', '.join(names)}; run `make reference`")


if __name__ == "__main__":
    main()
