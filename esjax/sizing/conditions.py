"""The conditions that a design is judged under: as specified, or with its margins."""

from typing import Any, NamedTuple

from esjax import quantities
from esjax.arrays import checks
from esjax.judging.calendar import DAY
from esjax.judging.targets import share
from esjax.quantities import TIME
from esjax.scenario import kinds

# Some keys of [size], with the descriptions that the reference shows.
KEYS = {
    "margins": (
        'what the design must bear, all at once, as in `{ light = "10 %", capacity = "20 %" }`. '
        "The clock's is 1 h by default, and the others are 0."
    ),
    "darker_winter": (
        "how much less light than the record's the darkest 30 days may have. The rest of the "
        "darkest 90 lose half as much. By default it is 50% for one year of weather, 35% for two, "
        "15% for five, and 0 from ten."
    ),
}
# For each margin, the words for it and the most that may be asked for.
MARGINS = {
    "light": ("less light", 0.9),
    "capacity": ("less capacity", 0.9),
    "traffic": ("more traffic", 1.0),
    "gauge": ("a gauge that reads high", 0.5),
    "clock": ("a clock that is off", DAY / 2),
}
_CLOCK = 3600.0  # seconds; the default margin, which covers a clock that is set to summer time


class Condition(NamedTuple):
    """How the world differs from the specification. With no arguments it does not.

    Attributes:
      light: every slot's harvest is less by this share.
      capacity: the battery holds less by this share, and the policy is not told.
      traffic: every node has this share more arrivals.
      gauge: the charge reads high by this share of a full battery.
      clock: the policy's time of day is early or late by this much. A reserve rule does not read
        it.
      winter: the darkest month's harvest is less by this share; see `weather.darkened`.
    """

    light: float = 0.0
    capacity: float = 0.0
    traffic: float = 0.0
    gauge: float = 0.0
    clock: float = 0.0  # seconds ahead
    winter: float = 0.0

    def with_margin(self, name: str, amount: float) -> "Condition":
        """The same condition, with another amount of one of the `MARGINS`."""
        return Condition(**self._asdict() | {name: amount})

    def cases(self, reads_clock: bool) -> list["Condition"]:
        """The conditions that a policy must pass to bear this one.

        Less light or capacity and more traffic only do harm. But a gauge or a clock that is wrong
        may help one target as it harms another, so each is tried both ways.
        """
        clocks = (0.0, self.clock, -self.clock) if reads_clock else (0.0,)
        cases = (self._replace(gauge=x, clock=y) for x in (0.0, self.gauge) for y in clocks)
        return list(dict.fromkeys(cases))


def amount_text(margin: str, amount: float) -> str:
    """The size of a margin, in hours or in percent."""
    return f"{amount / 3600:.3g} h" if margin == "clock" else f"{100 * amount:.3g}%"


def parse(size: dict[str, Any], darker_winter: float) -> Condition:
    """The condition that a `[size]` table requires, given the default of `darker_winter`."""
    table = kinds.table("size.margins", size.get("margins", {}))
    kinds.check_keys("size.margins", table, MARGINS)
    winter = size.get("darker_winter", darker_winter)
    winter = 0.0 if winter is False else share("size.darker_winter", winter)
    required = Condition(clock=_CLOCK, winter=winter)
    for margin, value in table.items():
        field, most = f"size.margins.{margin}", MARGINS[margin][1]
        amount = quantities.parse(field, value, TIME) if margin == "clock" else share(field, value)
        if amount > most:
            raise checks.refuse(field, f"at most {amount_text(margin, most)}", value)
        required = required.with_margin(margin, amount)
    return required
