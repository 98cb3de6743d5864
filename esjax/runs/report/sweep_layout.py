"""Which keys of a sweep concern which method, and what tables and figures call them."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from esjax.scenario import sweeping
from esjax.scenario.jobs import SYSTEM, Scenario

Row = dict[str, Any]

_OF_COST = re.compile(r"cost(_ci95|_(median|iqm)(_low|_high)?)?")
_IN_WORDS = {
    "data": "data arrivals",
    "energy": "harvest",
    "data_buffer": "queue size",
    "energy_buffer": "battery size",
}


class Aim(NamedTuple):
    """What a study optimises. Rows call it "cost" even if it is a reward, until they are shown."""

    name: str = "cost"
    is_total: bool = False

    @property
    def sign(self) -> int:
        """The factor that makes it a cost."""
        return 1 if self.name == "cost" else -1

    @property
    def label(self) -> str:
        """Its name on an axis."""
        return f"total {self.name}" if self.is_total else f"{self.name} per slot"

    def shown(self, column: str) -> str:
        """The name under which a user sees a column."""
        return column.replace("cost", self.name) if _OF_COST.fullmatch(column) else column

    def inner(self, column: str) -> str:
        """The inverse of `shown`."""
        as_cost = column.replace(self.name, "cost")
        return as_cost if _OF_COST.fullmatch(as_cost) else column


@dataclasses.dataclass(frozen=True)
class SweepLayout:
    """A swept key belongs either to the system, or to one method as a setting."""

    keys: Sequence[str]
    names: Sequence[str]  # of the methods
    aim: Aim = Aim()
    optima: Sequence[str] = ()  # the methods that are exact solves: references, and no rivals
    labelled: str | None = None  # the key whose values a user's labels of the systems are, if any

    @classmethod
    def of(cls, scenario: Scenario) -> "SweepLayout":
        """The layout of a scenario's tables."""
        aim = Aim(scenario.jobs[0].system.scoring.objective, not scenario.run.objective.is_mean)
        optima = sorted({scenario.names[job.policy] for job in scenario.jobs if job.is_solve})
        return cls(scenario.sweep, scenario.names, aim, optima, scenario.labelled)

    def owner(self, key: str) -> str | None:
        """The method whose setting a key is, or None for one of the system's."""
        return sweeping.owner(key, self.names)

    @property
    def system_keys(self) -> list[str]:
        """The keys that change the system."""
        return [key for key in self.keys if self.owner(key) is None]

    @property
    def has_settings(self) -> bool:
        """Whether any method's setting is swept."""
        return len(self.system_keys) < len(self.keys)

    def own_keys(self, name: str) -> list[str]:
        """The swept settings of a method."""
        return [key for key in self.keys if self.owner(key) == name]

    def keys_of(self, *names: str) -> list[str]:
        """The keys that the results of these methods depend on."""
        return [key for key in self.keys if self.owner(key) in (None, *names)]

    def by_system(self, rows: Iterable[Row]) -> list[list[Row]]:
        """The rows of each system, in the order of the methods."""
        groups = grouped(rows, self.system_keys)
        return [sorted(x, key=lambda row: self.names.index(row["policy"])) for x in groups]

    def label(self, key: str) -> str:
        """A key without the name of its method, where that leaves no doubt."""

        def short(key: str) -> str:
            return key.rpartition(".")[2] if self.owner(key) else key.removeprefix("system.")

        is_shared = sum(short(other) == short(key) for other in self.keys) > 1
        return key.removeprefix("policy.") if is_shared else short(key)

    def title(self, key: str) -> str:
        """A key in words, for a paper: "data.0.mean" is "mean data arrivals at node 0"."""
        # The key `SYSTEM` holds the labels that a user gave to whole systems.
        path = (self.labelled or "environment") if key == SYSTEM else self.label(key)
        first, *rest = path.split(".")
        is_of_node = first in ("data", *sweeping.PER_NODE) and rest and rest[0].isdigit()
        node = ["at node", rest.pop(0)] if is_of_node else []
        mean = [rest.pop()] if rest[-1:] == ["mean"] else []
        return " ".join([*mean, _IN_WORDS.get(first, first), *rest, *node]).replace("_", " ")

    def describe(self, row: Row, keys: Iterable[str]) -> str:
        """Some of a row's swept values, in words."""
        return ", ".join(f"{self.label(key)} = {plain(row[key])}" for key in keys)


def values(row: Row, keys: Iterable[str]) -> tuple[str, ...]:
    """Some of a row's swept values, as text."""
    return tuple(plain(row[key]) for key in keys)


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> list[list[Row]]:
    """The rows that agree in these keys, in the order in which they first come."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(values(row, keys), []).append(row)
    return list(groups.values())


def plain(value: object) -> str:
    """A swept value or a number, as short text."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    return value if isinstance(value, str) else json.dumps(value, default=str)
