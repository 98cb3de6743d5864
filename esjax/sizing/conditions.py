"""The conditions that a design is judged under: as specified, with a margin, or newly installed."""

import calendar as months
from typing import Any, NamedTuple

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.quantities import TIME
from esjax.scenario import kinds
from esjax.sizing.calendar import DAY, Calendar
from esjax.sizing.targets import share

# Some keys of [size], with the descriptions that the reference shows.
KEYS = {
    "margins": 'what the design must bear, as in `{ light = "10 %", clock = "1 h" }`.',
    "installed": (
        "a month. The year after an installation on its first day must meet the targets too."
    ),
    "initial_charge": "the share of a full battery at that installation, 30% by default.",
}
# For each margin, the words for it and the most that may be asked for.
MARGINS = {
    "light": ("less light", 0.9),
    "capacity": ("less capacity", 0.9),
    "traffic": ("more traffic", 1.0),
    "gauge": ("a gauge that reads high", 0.5),
    "clock": ("a clock that is off", DAY / 2),
}
_LOW_CHARGE = 0.3  # the share of its capacity at which a battery is commonly shipped
_NORTHERN_AUTUMN, _SOUTHERN_AUTUMN = 10, 4  # October and April


class Condition(NamedTuple):
    """How the world differs from the specification. With no arguments it does not.

    Attributes:
      light: every slot's harvest is less by this share.
      capacity: the battery holds less by this share, and the policy is not told.
      traffic: every node has this share more arrivals.
      gauge: the charge reads high by this share of a full battery.
      clock: the policy's time of day is early or late by this much. A reserve rule does not read
        it.
      month: if not 0, the first year after an installation on the 1st of this month is judged.
      charge: the share of its capacity that the battery is installed with.
    """

    light: float = 0.0
    capacity: float = 0.0
    traffic: float = 0.0
    gauge: float = 0.0
    clock: float = 0.0  # seconds ahead
    month: int = 0
    charge: float = 0.0

    @classmethod
    def with_margin(cls, margin: str, amount: float) -> list["Condition"]:
        """The conditions that a design must pass to have one of the `MARGINS`."""
        amounts = (amount, -amount) if margin == "clock" else (amount,)
        changes: list[Any] = [{margin: x} for x in amounts]
        return [cls(**change) for change in changes]

    def __str__(self) -> str:
        if self.month:
            return (
                f"an installation on 1 {months.month_name[self.month]} at {self.charge:.0%} charge"
            )
        changed = [(x, abs(getattr(self, x))) for x in MARGINS if getattr(self, x)]
        return ", ".join(f"{MARGINS[x][0]}, by {amount_text(x, size)}" for x, size in changed)


class Requirements(NamedTuple):
    """What `[size]` asks of a design beyond meeting its targets as specified."""

    margins: dict[str, float]
    installation: Condition | None  # None if the trace cannot show a first year
    needs_installation: bool  # otherwise the first year is only reported

    @property
    def conditions(self) -> list[Condition]:
        """The conditions that a design must pass one at a time. The first is the specification."""
        stresses = [x for pair in self.margins.items() for x in Condition.with_margin(*pair)]
        first_year = [self.installation] if self.installation and self.needs_installation else []
        return [Condition(), *stresses, *first_year]


def amount_text(margin: str, amount: float) -> str:
    """The size of a margin, in hours or in percent."""
    return f"{amount / 3600:.3g} h" if margin == "clock" else f"{100 * amount:.3g}%"


def parse(size: dict[str, Any], calendar: Calendar, is_southern: bool) -> Requirements:
    """The requirements in a `[size]` table."""
    table = kinds.table("size.margins", size.get("margins", {}))
    kinds.check_keys("size.margins", table, MARGINS)
    margins: dict[str, float] = {}
    for margin, value in table.items():
        field, most = f"size.margins.{margin}", MARGINS[margin][1]
        amount = quantities.parse(field, value, TIME) if margin == "clock" else share(field, value)
        if amount > most:
            raise checks.refuse(field, f"at most {amount_text(margin, most)}", value)
        margins |= {margin: amount} if amount else {}

    month = _SOUTHERN_AUTUMN if is_southern else _NORTHERN_AUTUMN
    if is_required := "installed" in size:
        month = _month(size["installed"])
    elif "initial_charge" in size:
        raise InputError('size.installed: is missing, and initial_charge needs it, as in "October"')
    charge = share("size.initial_charge", size.get("initial_charge", _LOW_CHARGE))
    installation = Condition(month=month, charge=charge) if calendar.starts_of(month) else None
    if is_required and installation is None:
        raise InputError(
            "size.installed: needs sunlight with dates, and a year of it from the 1st of "
            f"{months.month_name[month]}; give whole years, or leave it out"
        )
    return Requirements(margins, installation, is_required)


def _month(value: Any) -> int:
    """The number of a month that is given by its number, or by at least three of its letters."""
    text = str(value).strip().lower().removeprefix("1 ")
    for number in range(1, 13):
        is_named = len(text) >= 3 and months.month_name[number].lower().startswith(text)
        if is_named or text == str(number):
            return number
    raise checks.refuse("size.installed", 'a month, such as "October" or 10', value)
