"""Users' own kinds of policy, learner and model, and loading the code that registers them."""

import dataclasses
import functools
import importlib.metadata
import importlib.util
import re
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from esjax import registry
from esjax.arrays import checks
from esjax.interface.model import Model
from esjax.learn.learner import Learner
from esjax.policies.base import Policy

T = TypeVar("T")

ENTRY_POINTS = "esjax.plugins"


def register(name: str) -> Callable[[T], T]:
    """A class decorator that makes a `Policy`, a `Learner` or a `Model` a kind in scenarios.

    The class's fields are then the keys of a `[[policy]]` table, or for a model of `[system]`, and
    can be swept. A policy of the class can be saved. `esjax run` loads the code with
    `--plugin FILE`, or through a package's entry point in the group "esjax.plugins". A scenario or
    a policy file never imports anything.

    Example:
      >>> @esjax.register("above")
      ... class Above(esjax.Policy):
      ...     level: float = 0.0
      ...     def __call__(self, env, state, key):
      ...         return 2 * (state.queues > self.level)
      >>> esjax.save_policy(Above(level=3.0), "above.npz")
      >>> esjax.load_policy("above.npz")
      Above(level=3.0)
    """
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][\w -]{0,59}", name, re.ASCII)):
        raise checks.refuse("name", 'a word, as in @esjax.register("my_rule")', name)
    kind = re.sub("[ -]", "_", name.strip().lower())

    def add(cls: Any) -> Any:
        if not (isinstance(cls, type) and issubclass(cls, Policy | Learner | Model)):
            wanted = "a subclass of esjax.Policy or esjax.Learner, or of esjax.Model"
            raise checks.refuse(name, wanted, cls)
        if issubclass(cls, Model):
            _check_class(kind, cls, registry.MODELS.get(kind), "[system]", {"kind", "task"})
            registry.MODELS[kind] = cls
        else:
            holder = registry.KINDS[kind].cls if kind in registry.KINDS else None
            reserved = {"kind", "name", "steps"} if issubclass(cls, Learner) else {"kind", "name"}
            _check_class(kind, cls, holder, "every [[policy]]", reserved)
            registry.KINDS[kind] = registry.Kind(kind, cls, is_builtin=False)
        return cls

    return add


def _check_class(kind: str, cls: Any, holder: type | None, table: str, reserved: set[str]) -> None:
    """Refuses a kind whose `holder` is another class, and a field named as a key of `table`."""
    # A class may replace one of its own name, so that a notebook's cell can be run again.
    if holder and (holder.__name__ != cls.__name__ or holder.__module__.startswith("esjax.")):
        raise checks.InputError(f"name: {kind!r} is taken by {holder.__name__}; choose another")
    for field in reserved & {x.name for x in dataclasses.fields(cls)}:
        raise checks.InputError(f"{cls.__name__}.{field}: is a key of {table}; rename it")


def load_file(path: Path) -> None:
    """Runs a user's Python file. As in a script, it can import the files beside it."""
    name = f"esjax_plugin_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    if not (path.is_file() and spec and spec.loader):
        raise checks.InputError(f"--plugin: {path} is not a Python file")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    try:
        # Cached bytecode would miss an edit of the same length within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        frames = [x for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)]
        where = f"{path}, line {frames[-1].lineno}" if frames else path
        raise checks.InputError(f"--plugin: {where}: {type(error).__name__}: {error}") from None


@functools.cache
def load_entry_points() -> None:
    """Imports the plugins of installed packages. A broken one does not stop other work."""
    for entry in importlib.metadata.entry_points(group=ENTRY_POINTS):
        try:
            entry.load()
        except Exception as error:
            warnings.warn(f"the plugin {entry.value} could not be loaded: {error!r}", stacklevel=2)
