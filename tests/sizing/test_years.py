"""Rolling years, dates, and the worst year of a tally."""

import datetime

import numpy as np
import pytest

from esjax.judging import targets
from esjax.judging.simulation import Totals
from esjax.judging.years import Calendar, Requirements


def worst_loss(calendar, dropped):
    """From the packets dropped in each month, out of 100."""
    dropped = np.tile(np.reshape(dropped, (-1, 1, 1)), (1, 2, 1))
    totals = Totals(*[np.full_like(dropped, 100)] * len(Totals._fields))._replace(dropped=dropped)
    wanted = Requirements(targets.parse("targets", {}, 1, 3600, ()), calendar, None)
    return wanted.by_year(totals).worst().values[0]


@pytest.mark.parametrize("shift", range(0, 36, 5))
def test_a_winter_is_never_cut_in_half(shift):
    dropped = np.roll([9.0] * 4 + [0] * 32, shift)
    assert worst_loss(Calendar(3 * 8760, 3600), dropped) == pytest.approx(0.03)


def test_the_two_ends_of_a_broken_year_are_not_joined():
    dropped = [12.0] + [0] * 16 + [12]
    assert worst_loss(Calendar(18 * 730, 3600), dropped) == pytest.approx(0.01)


def test_the_days_of_installation():
    calendar = Calendar(24 * 731, 3600, datetime.date(2019, 7, 1))
    assert calendar.starts_of(10) == [24 * 92, 24 * (92 + 366)]
    assert calendar.day_name(24 * 92) == "1 October 2019"
    assert Calendar(24 * 500, 3600, datetime.date(2019, 7, 1)).starts_of(10) == [24 * 92]
