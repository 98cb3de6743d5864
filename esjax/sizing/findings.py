"""Everything that a search found, and the choice among its designs."""

from typing import NamedTuple

from esjax.sizing.assessment import Margin, Week
from esjax.sizing.evaluation import Design, Outcome
from esjax.sizing.search import Point
from esjax.sizing.simulation import Period
from esjax.sizing.specification import SizingProblem
from esjax.sizing.targets import Estimate


class Assessment(NamedTuple):
    """A closer look at the chosen design."""

    margins: dict[str, Margin]
    first_year: Estimate | None
    course: list[Period]
    worst_week: Week
    on_other_weeks: Outcome | None  # under a policy that was tuned on half of the weeks


class Findings(NamedTuple):
    """The result of `esjax size`."""

    problem: SizingProblem
    tried: list[Point]  # by panel
    assessment: Assessment | None = None
    causes: tuple[str, ...] = ()  # lines on why nothing passes, if nothing does

    @property
    def frontier(self) -> list[Point]:
        """The points that pass, with no more battery than a smaller panel needs."""
        points: list[Point] = []
        for point in self.tried:
            if point.best.passes and (not points or point.best.rank <= points[-1].best.rank):
                points.append(point)
        return points

    @property
    def chosen(self) -> Point | None:
        """The cheapest point or, with no prices, that with the least panel times battery."""

        def cost(point: Point) -> float:
            design = point.best.design
            return (
                self.price(design)
                if self.problem.panels.is_priced
                else design.panel * design.battery
            )

        return min(self.frontier, key=cost, default=None)

    def price(self, design: Design) -> float:
        """The price of a design's panel and battery together, or NaN if there are no prices."""
        panel, battery = (
            self.problem.panels.part(design.panel),
            self.problem.battery_part(design.battery),
        )
        return panel.price + battery.price


def policy_family(design: Design) -> str:
    """The kind of a design's policy: "at once", "reserve" or "priced"."""
    if not hasattr(design.rule, "floors"):
        return "priced"
    return "reserve" if design.rule.floors.any() else "at once"
