"""Studies from Python: `compare` and `run`, which share the command's runner."""

import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import tomli_w

from esjax import plugins
from esjax.arrays import checks
from esjax.extras import require
from esjax.progress import Progress
from esjax.runs import study
from esjax.runs.results import Results
from esjax.scenario import comparison, schema
from esjax.scenario.jobs import Scenario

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
      env: an environment, or several: a dict by label, a list or a stack. Their labels are the
        column "system". A pair `(training, scoring)` may stand for one.
      methods: by name, each a policy, a learner, a kind such as "optimal", or a dict with the keys
        of a `[[policy]]` table. A batch from `batched` or from `train` has a policy for each seed.
        Any other batch that differs only in numeric settings is a sweep over those.
      seeds: how many independent runs to make of each: 8, or as many as a batch has policies.
      sweep: the values to try for settings, as in `{"mine.level": [0, 1, 2]}`. They make a grid.
      steps: the slots that each seed of a learner trains on, for all or by name.
      out: a result folder. A later call resumes it, and runs only what is new.
      overwrite: whether to discard the results in `out` that no longer apply.
      progress: whether to show a progress bar.
      **settings: the other keys of a scenario's `[run]` table, such as `eval_steps` or `seed`.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> methods = {"greedy": esjax.Greedy(), "best": "optimal"}
      >>> results = esjax.compare(env, methods, seeds=3, eval_steps=10_000)
      >>> results.summary.cost.round().tolist()
      [4.0, 1.0]
    """
    settings["seeds"] = seeds
    return _study(
        lambda _: comparison.build(env, methods, sweep, steps, settings), out, overwrite, progress
    )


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
    if isinstance(scenario, Mapping):
        try:
            written = tomli_w.dumps(comparison.as_lists(scenario))
        except TypeError as error:
            remedy = "use kinds and their settings, or pass objects to esjax.compare"
            raise checks.InputError(
                f"scenario: holds what TOML cannot ({error}); {remedy}"
            ) from None
        source, files = schema.parse(written, "scenario"), Path()
    elif isinstance(scenario, str | os.PathLike):
        source, files = schema.read(scenario), Path(scenario).parent
    else:
        raise checks.refuse("scenario", "the path of a TOML file, or a dict", scenario)
    if "targets" in source:
        warnings.warn("targets: only the command `esjax run` judges them", stacklevel=2)
    return _study(lambda folder: study.prepare(source, files, folder), out, overwrite, progress)


def _study(
    prepare: Callable[[Path], Scenario], out: Folder, overwrite: bool, shown: bool
) -> Results:
    """Runs the scenario that `prepare(folder)` gives, in `out` or else in a temporary folder."""
    require("pandas", "plot")
    if not isinstance(out, str | os.PathLike | None):
        raise checks.refuse("out", "the path of a folder", out)
    if jax.process_count() > 1:
        raise checks.InputError(
            "processes: a study on several hosts is for the command `esjax run`"
        )
    plugins.load_entry_points()
    temporary = tempfile.TemporaryDirectory(prefix="esjax-") if out is None else None
    folder = Path(temporary.name if temporary else out or ".")
    with Progress(checks.flag("progress", shown)) as progress:
        overwrite = checks.flag("overwrite", overwrite)
        try:
            study.run(prepare(folder), folder, progress, overwrite, draw=not temporary)
        except checks.InputError as error:  # its remedy is worded for the command line
            message = str(error).replace("--overwrite", "overwrite=True").replace("--out", "out")
            raise checks.InputError(message.replace(" and --plugin", "")) from None
    return Results(folder, temporary)
