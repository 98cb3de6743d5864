"""The `esjax` command: arguments and printing."""

import argparse
import contextlib
import json
import os
import shutil
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from esjax import plugins
from esjax.arrays.checks import InputError
from esjax.arrays.files import atomic
from esjax.extras import MissingExtraError
from esjax.firmware.header import header_of
from esjax.policies.io import load_policy
from esjax.progress import Progress
from esjax.runs import exporting, startup, study
from esjax.runs.report import text
from esjax.scenario import schema
from esjax.sizing import deliverables
from esjax.sizing.workflow import size_in
from esjax.traces import plot, reading, reading_kinds
from esjax.version import __version__

_EXAMPLES = {"run": "esjax.scenario", "size": "esjax.sizing"}
_PLATFORMS = "cpu", "gpu", "tpu"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"esjax: {message}; see `{self.prog} --help`\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="esjax", description="Share harvested energy among sensor nodes.")
    parser.add_argument("--version", action="version", version=f"esjax {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND")

    def command(name: str, action: Callable[..., object], purpose: str) -> Callable[..., object]:
        """Adds a command with any flags that it shares, and gives its `add_argument`."""
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(action=action)
        add = sub.add_argument
        if name in ("run", "size"):
            add("--out", type=Path, metavar="DIR", help="the result folder (default: results/NAME)")
            add("--overwrite", action="store_true", help="discard its results that do not apply")
            add("--devices", type=int, metavar="N", help="CPU devices (default: one for each core)")
            add("--device", choices=_PLATFORMS, help="for all work (default: the faster)")
        if name in ("run", "export"):
            purpose = "a Python file that registers kinds of your own; repeat it for several"
            add("--plugin", type=Path, action="append", default=[], metavar="FILE", help=purpose)
        return add

    add = command("run", _run, "learn and compare the policies of a scenario, or resume doing so")
    add("scenario", nargs="?", type=Path, help="a TOML file (default: the built-in example)")
    add("--coordinator", metavar="HOST:PORT", help="with several hosts: where process 0 listens")
    add("--processes", type=int, metavar="N", help="with several hosts: how many processes")
    add("--process-id", type=int, metavar="I", help="with several hosts: this one, from 0")

    add = command("size", _size, "find the least panel and battery for a site, and its firmware")
    add("scenario", type=Path, help="a TOML file with a [size] table; see `esjax example size`")

    add = command("example", _example, "print a built-in scenario")
    add("command", nargs="?", choices=_EXAMPLES, default="run", help="the command that it is for")

    add = command("trace", _trace, "show how a measured file is read")
    add("file", type=Path, nargs="+", help="several files, or a pattern, are read as one series")
    add("--column", help="a name, or a position from 0 (default: the obvious one, if any)")
    add("--decimal", choices=".,", help="the decimal mark, if the file leaves it open")
    add("--readings", choices=reading_kinds.READINGS, help="what a reading means (default: amount)")
    add("--time", action="append", metavar="COLUMN", help="a time column; repeat it for several")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep only such rows")
    add("--encoding", help="the text's encoding, such as cp932 (default: detected)")
    add("--stamps", help="start, middle or end of a row's step (default: as the file or sun shows)")
    add("--unit", help="what a reading of 1 stands for, such as J/cm2 (default: the file's)")
    add("--latitude", type=float, metavar="DEGREES", help="north (default: the file's)")
    add("--longitude", type=float, metavar="DEGREES", help="east (default: the file's)")
    add("--timezone", help="the timestamps' zone, such as UTC-05:00 (default: the file's)")
    add("--plot", type=Path, metavar="OUT.png", help="draw the series and its mean day")
    add("--json", action="store_true", help="print JSON")

    add = command("export", _export, "turn a saved policy into source code")
    add("policy", type=Path, help="a .npz file from a result folder")
    add("--c", action="store_true", required=True, help="write a C99 header")
    add("--out", type=Path, metavar="FILE", help="where to write it (default: standard output)")
    add("--name", help="the prefix of its identifiers (default: esjax_policy)")
    add("--scenario", type=Path, metavar="FILE", help="its system (default: its result folder's)")
    add("--point", type=int, metavar="N", help="the point of that scenario's sweep, from 0")
    return parser


def _load_plugins(paths: Sequence[Path]) -> None:
    plugins.load_entry_points()
    for path in paths:
        plugins.load_file(path)


def _run(args: argparse.Namespace) -> int:
    """Runs a study and prints its summary. The status is 1 if a policy misses a target."""
    path = args.scenario
    source = schema.read(path) if path else schema.parse(schema.example(), "example")
    startup.configure(args.devices)
    notes = startup.join_hosts(args.coordinator, args.processes, args.process_id)
    _load_plugins(args.plugin)  # after JAX is set up, since a plugin may make arrays
    out = args.out or Path("results", path.stem if path else "example")
    scenario = study.prepare(source, path.parent if path else Path(), out)
    with _long_work(args.device, notes + startup.unused_gpu()) as progress:
        summary, verdicts = study.run(scenario, out, progress, args.overwrite, source=path)
    if not progress.silent:  # of several processes, only the first prints
        width = shutil.get_terminal_size(fallback=(text.WIDTH, 24)).columns
        print(text.summary(scenario, summary, verdicts, width))
        print(f"Results are in {out}")
    return 0 if all(row["passed"] for row in verdicts) else 1


def _size(args: argparse.Namespace) -> int:
    """Sizes a site and prints the report. The status is 1 if no design meets the targets."""
    path, source = args.scenario, schema.read(args.scenario)
    startup.configure(args.devices)
    out = args.out or Path("results", path.stem)
    with _long_work(args.device, notes=[]) as progress:
        result = size_in(out, source, path.parent, path, progress, args.overwrite)
    print(result.report)
    # `is_earlier` means that the folder already held a design by an earlier release, which was only
    # judged again. Its report ends with advice of its own.
    if result.passed and not result.is_earlier:
        print(f"\nResults are in {out}. Flash policy.h. To check it: esjax run {out}/design.toml")
    return 0 if result.passed else 1


@contextlib.contextmanager
def _long_work(platform: str | None, notes: Sequence[str]) -> Iterator[Progress]:
    """Shows progress, keeps all work on any named platform, and lets a signal stop it at once."""
    previous = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with startup.chosen_device(platform), Progress() as progress:
            for line in notes:
                progress.note(line)
            yield progress
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _stop(number: int, frame: object) -> None:
    # Files are only ever whole, so there is nothing to unwind, and XLA's threads cannot be.
    os.write(2, b"\nesjax: stopped; give the same command to continue\n")
    os._exit(128 + number)  # the shell's status for death by this signal


def _example(args: argparse.Namespace) -> None:
    print(schema.example(_EXAMPLES[args.command]), end="")


def _trace(args: argparse.Namespace) -> None:
    """Prints how the measured files are read, and plots them if asked."""
    where: dict[str, list[str]] = {}
    for pair in args.where or ():
        column, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--where: must be COLUMN=VALUE, not {pair!r}")
        where.setdefault(column, []).append(value)
    names = ["decimal", "readings", "time", "stamps", "encoding", "unit"]
    names += ["latitude", "longitude", "timezone"]
    settings = {name: getattr(args, name) for name in names}
    with warnings.catch_warnings(action="ignore", category=reading.TraceWarning):  # shown below
        trace = reading.read(args.file, args.column, where=where, **settings)
    print(json.dumps(trace.facts(), indent=2) if args.json else trace.describe())
    for doubt in trace._all_doubts() if args.json else ():  # `describe` includes them
        print(f"esjax: {args.file[0]}: {doubt}", file=sys.stderr)
    if args.plot:
        if args.plot.resolve() in [file.resolve() for file in args.file]:
            raise InputError(f"--plot: {args.plot} is the measured file itself; choose another")
        with atomic(args.plot) as file:
            plot.draw(trace, args.file[0].name, file)


def _export(args: argparse.Namespace) -> None:
    """Writes a saved policy as a C header, and prints its size and any warnings to stderr."""
    _load_plugins(args.plugin)
    policy = load_policy(args.policy)
    if args.out and args.out.resolve() == args.policy.resolve():
        raise InputError(f"--out: {args.out} is the policy itself; choose another file")
    # The policy of a sizing has its scenario beside it, which then stands in for --scenario.
    design = args.policy.with_name(deliverables.SCENARIO)
    is_sized = args.policy.name == deliverables.POLICY and design.exists()
    scenario = args.scenario or (design if is_sized else None)
    env, scale = exporting.system_for(policy, args.policy, scenario, args.point)
    header = header_of(policy, args.name or "esjax_policy", env, exporting.hardware(scale))
    if args.out:
        with atomic(args.out) as file:
            file.write(header.text.encode())
    else:
        print(header.text, end="")
    print(f"esjax: the tables take {header.size} bytes", file=sys.stderr)
    for doubt in exporting.doubts(args.policy):
        print(f"esjax: warning: in its run this policy {doubt}", file=sys.stderr)
    if line := exporting.rounded_cost(policy, env):
        print(f"esjax: {line}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command. The status is 0 for success, 2 for bad input and 1 for any other failure."""
    parser = _parser()
    args = parser.parse_args(arguments)
    if "action" not in args:
        parser.print_help()
        return 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return args.action(args) or 0
    except (InputError, MissingExtraError) as error:
        # Control characters from the input are escaped, so that the error stays one line.
        line = "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(error))
        print(f"esjax: {line}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 1
    except OSError as error:
        advice = "; finished work is kept, so fix that and give the same command to continue"
        reason = f"cannot write {error.filename or 'the output'}: {error.strerror}"
        print(f"esjax: {reason}{advice if args.action in (_run, _size) else ''}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT.value
