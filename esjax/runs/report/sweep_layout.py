"""Which keys of a sweep concern which method, and short labels for them."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

from esjax.scenario import sweeping

Row = dict[str, Any]


class SweepLayout:
    """A swept key belongs either to the system, or to one method as a hyperparameter."""

    def __init__(self, keys: Sequence[str], names: Sequence[str]) -> None:
        self.keys, self.names = list(keys), list(names)
        self._owners = {key: sweeping.owner(key, self.names) for key in keys}
        self.system_keys = self.own_keys(None)

    def own_keys(self, name: str | None) -> list[str]:
        """The swept hyperparameters of a method."""
        return [key for key in self.keys if self._owners[key] == name]

    def keys_of(self, *names: str) -> list[str]:
        """The keys that the results of these methods depend on."""
        return [key for key in self.keys if self._owners[key] in (None, *names)]

    def label(self, key: str) -> str:
        """A key without the name of its method, where that leaves no doubt."""

        def short(key: str) -> str:
            return key.rpartition(".")[2] if self._owners[key] else key.removeprefix("system.")

        is_shared = sum(short(other) == short(key) for other in self.keys) > 1
        return key.removeprefix("policy.") if is_shared else short(key)

    def describe(self, row: Row, keys: Iterable[str], separator: str = ", ") -> str:
        """Some of a row's swept values, in words."""
        return separator.join(f"{self.label(key)} = {plain(row[key])}" for key in keys)

    def distinct(self, rows: Iterable[Row]) -> list[Row]:
        """A summary's rows, without the repeats that sweeping another method's setting causes."""
        firsts: dict[tuple[str, ...], Row] = {}
        for row in rows:
            firsts.setdefault((row["policy"], *values(row, self.keys_of(row["policy"]))), row)
        return list(firsts.values())


def values(row: Row, keys: Iterable[str]) -> tuple[str, ...]:
    """Some of a row's swept values, as text."""
    return tuple(plain(row[key]) for key in keys)


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> list[list[Row]]:
    """The rows that agree in these keys, in the order in which they first come."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(values(row, keys), []).append(row)
    return list(groups.values())


def plain(value: Any) -> str:
    """A swept value or a number, as short text."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    return value if isinstance(value, str) else json.dumps(value, default=str)
