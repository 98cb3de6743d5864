"""The one table of the kinds of policy and learner, for scenarios, files and the C export."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


@dataclasses.dataclass
class Kind:
    """A class, under the name that scenarios and policy files know it by.

    Attributes:
      name: the `kind` in a scenario or a file.
      cls: the class. Its fields are the keys of a scenario's table, and the contents of a file.
      in_scenarios: false for a policy that only a learner or the solver can make.
      is_builtin: false for a class that a user has registered.
      c_title: what the comment of a C header calls it.
      write_c: `(source, policy, env)`, which adds the policy's tables and code to a C header.
    """

    name: str
    cls: Any
    in_scenarios: bool = True
    c_title: str = ""
    write_c: Callable[..., Any] | None = None
    is_builtin: bool = True


KINDS: dict[str, Kind] = {}
MODELS: dict[str, Any] = {}  # the subclasses of `Model` that a `[system]` table can name


def builtin(name: str, *, in_scenarios: bool = True) -> Callable[[T], T]:
    """A decorator that registers one of esjax's own classes."""

    def add(cls: T) -> T:
        KINDS[name] = Kind(name, cls, in_scenarios, c_title=name)
        return cls

    return add


def c_writer(cls: type, title: str) -> Callable[[T], T]:
    """A decorator that makes a function the C export of a registered policy class."""

    def add(function: Any) -> Any:
        (kind,) = (x for x in KINDS.values() if x.cls is cls)
        kind.c_title, kind.write_c = title, function
        return function

    return add


def kind_of(method: Any) -> Kind | None:
    """The kind of a policy or a learner, if its very class is registered."""
    return next((kind for kind in KINDS.values() if type(method) is kind.cls), None)


def scenario_kinds() -> dict[str, Any]:
    """The classes that a `[[policy]]` table can name."""
    return {name: kind.cls for name, kind in sorted(KINDS.items()) if kind.in_scenarios}
