"""What is measured of a design, and how that compares with the limits set for it."""

from typing import NamedTuple

import numpy as np

_WHOLE = ("loss", "delay", "outage")
_LEAST = 1e-7  # stands in for a limit of 0 in a ratio


class Measure(NamedTuple):
    """A loss, a delay or the share of outages, of one node or of all."""

    name: str
    node: int | None = None

    @property
    def unit(self) -> str:
        return "hours" if self.name == "delay" else "percent"

    @property
    def column(self) -> str:
        return f"{self.name}_{self.unit}" + ("" if self.node is None else f"_{self.node}")

    def __str__(self) -> str:
        return self.name if self.node is None else f"node {self.node}'s {self.name}"

    def shown(self, value: float, slot: float) -> float:
        """A share or a number of slots, in `unit`."""
        return float(value * (slot / 3600 if self.name == "delay" else 100))


def measures(nodes: int) -> list[Measure]:
    """The order of every array of measures."""
    own = (Measure(name, node) for name in _WHOLE[:2] for node in range(nodes))
    return [*map(Measure, _WHOLE), *own]


class Tally(NamedTuple):
    """Each measure as a quotient of two totals, both (years, runs, measures)."""

    tops: np.ndarray
    bottoms: np.ndarray

    @classmethod
    def of(
        cls, queue: np.ndarray, arrived: np.ndarray, dropped: np.ndarray, outages: np.ndarray
    ) -> "Tally":
        """From totals of (years, runs, nodes), and the share of outages (years, runs)."""

        def joined(loss: np.ndarray, delay: np.ndarray, outage: np.ndarray) -> np.ndarray:
            return np.dstack([loss.sum(-1), delay.sum(-1), outage, loss, delay])

        bottoms = joined(arrived, arrived - dropped, np.ones_like(outages))
        return cls(joined(dropped, queue, outages), bottoms)

    def runs(self, chosen: slice) -> "Tally":
        """That of some runs."""
        return Tally(self.tops[:, chosen], self.bottoms[:, chosen])

    def worst_year(self, margin: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each measure: the year with the highest `mean + margin * deviation`, and those two.

        The deviation is that of one run.
        """
        bottoms = np.maximum(self.bottoms.mean(1), 1e-9)
        means = self.tops.mean(1) / bottoms
        deviations = (self.tops - means[:, None] * self.bottoms).std(1, ddof=1) / bottoms
        worst = np.argmax(means + margin * deviations, 0), np.arange(means.shape[1])
        return worst[0], means[worst], deviations[worst]

    def ratios(self, limits: np.ndarray, margin: float) -> np.ndarray:
        """That sum over each measure's limit. A design passes if none is above 1."""
        _, means, deviations = self.worst_year(margin)
        return ratios(means + margin * deviations, limits)


def ratios(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Each measure over its limit."""
    return values / np.maximum(limits, _LEAST)
