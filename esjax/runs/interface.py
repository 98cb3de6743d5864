"""Studies from Python: `compare` and `run`, which share the command's runner."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from esjax import plugins
from esjax.arrays import checks
from esjax.extras import require
from esjax.progress import Progress
from esjax.runs import study
from esjax.runs.results import Results
from esjax.scenario import comparison, schema, sweeping

Folder = str | os.PathLike[str] | None


def compare(
    env: Any,
    methods: Mapping[str, Any],
    *,
    seeds: int | None = None,
    sweep: Mapping[str, Any] | None = None,
    steps: int | Mapping[str, int] | None = None,
    out: Folder = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Results:
    """Trains and scores several methods over many seeds, all on the same arrivals.

    Args:
      env: an environment or a `Model`, or several: a dict by label, a list or a stack. Their
        labels are the column "system". A pair `(training, scoring)` may stand for one.
      methods: by name, each a policy, a learner, a kind such as "optimal", or a dict with the keys
        of a `[[policy]]` table. A batch from `batched` or from `train` has a policy for each seed.
        Any other batch that differs only in numeric settings is a sweep over those.
      seeds: how many independent runs to make of each: 8, or as many as a batch has policies.
      sweep: the values to try, which make a grid. A key is a method's setting, as in "mine.level",
        or a path into `make_env`'s arguments or a model's fields, as in "data.0.mean".
      steps: the slots that each seed of a learner trains on, for all or by name.
      out: a result folder. A later call resumes it, and runs only what is new.
      overwrite: whether to discard the results in `out` that no longer apply.
      progress: whether to show a progress bar.
      **settings: the other keys of a scenario's `[run]` table, such as `eval_steps`, `seed`,
        `discount` or `horizon`.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> methods = {"greedy": esjax.Greedy(), "best": "optimal"}
      >>> results = esjax.compare(env, methods, seeds=3, eval_steps=10_000)
      >>> results.summary.cost.round().tolist()
      [4.0, 1.0]
    """
    settings["seeds"] = seeds
    with working_folder(out, overwrite, progress) as (folder, temporary, bar):
        scenario = comparison.build(env, methods, sweep, steps, settings)
        study.run(scenario, folder, bar, overwrite, draw=not temporary)
    return Results(folder, scenario, temporary)


def run(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    *,
    out: Folder = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Results:
    """Runs a scenario, as `esjax run` does.

    Args:
      scenario: the path of a TOML file, or a dict with the same keys. The files that a dict names
        are found from the working directory.
      out: a result folder, which the command can resume too. Without one, nothing is kept.
      overwrite: whether to discard the results in `out` that no longer apply.
      progress: whether to show a progress bar.
    """
    source, files, file = read_scenario(scenario)
    with working_folder(out, overwrite, progress) as (folder, temporary, bar):
        checked = study.prepare(source, files, folder)
        study.run(checked, folder, bar, overwrite, draw=not temporary, source=file)
    return Results(folder, checked, temporary)


def read_scenario(scenario: object) -> tuple[dict[str, Any], Path, Path | None]:
    """The tables of a scenario, the folder from which its files are found, and its own file."""
    if isinstance(scenario, str | os.PathLike):
        return schema.read(scenario), Path(scenario).parent, Path(scenario)
    if not isinstance(scenario, Mapping):
        raise checks.refuse("scenario", "the path of a TOML file, or a dict", scenario)
    import tomli_w

    try:
        # A dict goes through TOML text, so that it can hold only what a file could.
        return schema.parse(tomli_w.dumps(sweeping.as_lists(scenario)), "scenario"), Path(), None
    except TypeError as error:
        remedy = "use kinds and their settings, or pass objects to esjax.compare"
        raise checks.InputError(f"scenario: holds what TOML cannot ({error}); {remedy}") from None


@contextlib.contextmanager
def working_folder(
    out: Folder, overwrite: bool, progress: bool
) -> Iterator[tuple[Path, tempfile.TemporaryDirectory[str] | None, Progress]]:
    """The folder for work from Python, its owner if it is a temporary one, and a progress bar."""
    require("pandas", "plot")
    checks.flag("overwrite", overwrite)
    if not isinstance(out, str | os.PathLike | None):
        raise checks.refuse("out", "the path of a folder", out)
    if jax.process_count() > 1:
        raise checks.InputError("processes: work on several hosts is for the command `esjax run`")
    plugins.load_entry_points()
    temporary = tempfile.TemporaryDirectory(prefix="esjax-") if out is None else None
    with Progress(checks.flag("progress", progress)) as bar:
        try:
            yield Path(temporary.name if temporary else out or "."), temporary, bar
        except checks.InputError as error:  # its remedy is worded for the command line
            message = str(error).replace("--overwrite", "overwrite=True").replace("--out", "out")
            raise checks.InputError(message.replace(" and --plugin", "")) from None
