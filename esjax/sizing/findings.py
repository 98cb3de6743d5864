"""What a search found: its designs, and the choice among them."""

from typing import NamedTuple

from esjax.sizing.evaluation import Design
from esjax.sizing.parts import Part
from esjax.sizing.search import Point
from esjax.sizing.specification import SizingProblem


class Findings(NamedTuple):
    """A point for each panel that was tried, and each kind of battery."""

    problem: SizingProblem
    points: list[Point]

    @property
    def tried(self) -> list[Point]:
        """The best point of each panel, from the smallest."""
        best: dict[float, Point] = {}
        for point in sorted(self.points, key=self._battery_rank):
            best.setdefault(point.best.design.panel, point)
        return [best[panel] for panel in sorted(best)]

    @property
    def frontier(self) -> list[Point]:
        """The points that pass, with no dearer a battery than a smaller panel needs."""
        points: list[Point] = []
        for point in (x for x in self.tried if x.best.passes):
            if not points or self._battery_rank(point) <= self._battery_rank(points[-1]):
                points.append(point)
        return points

    @property
    def chosen(self) -> Point | None:
        """The point of the frontier with the least `cost`."""
        return min(self.frontier, key=lambda point: self.cost(point.best.design), default=None)

    def cost(self, design: Design) -> float:
        """The price or, with no prices, the panel times the battery."""
        return (
            self.price(design) if self.problem.panels.is_priced else design.panel * design.battery
        )

    def parts(self, design: Design) -> tuple[Part, Part]:
        """A design's panel and battery."""
        battery = self.problem.battery_part(design.battery, design.stops_in_frost)
        return self.problem.panels.part(design.panel), battery

    def price(self, design: Design) -> float:
        """The price of a design's panel and battery together, or NaN if there are no prices."""
        return sum(part.price for part in self.parts(design))

    def _battery_rank(self, point: Point) -> tuple[float, float, int]:
        shortfall, battery = point.best.rank
        price = self.parts(point.best.design)[1].price if self.problem.panels.is_priced else 0
        return shortfall, price, battery
