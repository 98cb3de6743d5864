"""Matplotlib figures that use no window and change no setting, and in which names stay text."""

import functools
import io
import math
import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from esjax.arrays import checks
from esjax.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Vector files then hold characters, which can be searched and edited, in place of outlines.
_AS_TEXT = {"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}


@functools.cache
def _figure_class() -> type["Figure"]:
    """Matplotlib's `Figure`, made to keep text as text. It is imported only when first needed."""
    matplotlib, base = require("matplotlib", "plot"), require("matplotlib.figure", "plot").Figure

    class Figure(base):  # type: ignore[misc,valid-type]
        def savefig(self, *args: Any, **options: Any) -> None:
            with matplotlib.rc_context(_AS_TEXT):
                super().savefig(*args, **options)

        def _repr_png_(self) -> bytes:
            """Lets a notebook show the figure though pyplot was never imported."""
            return rendered(self, "png", print)

    return Figure


def panels(
    count: int, size: tuple[float, float] = (4.2, 3.4), ax: Any = None
) -> tuple["Figure", list["Axes"]]:
    """A figure with so many axes, each of about this size in inches, or else the user's `ax`."""
    if ax is not None:
        user_axes = list(np.ravel(ax))
        if len(user_axes) != count or not all(hasattr(x, "plot") for x in user_axes):
            raise checks.refuse("ax", f"Matplotlib axes, {count} for this figure's panels", ax)
        return user_axes[0].figure, user_axes
    columns = min(count, 2 if count == 4 else 3)  # four panels make a square
    rows = math.ceil(count / columns)
    inches = size[0] * columns + 2.4, size[1] * rows + 0.4  # with room for a legend and a title
    figure = _figure_class()(inches, dpi=110, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plain_ticks(axis: "Axis") -> None:
    """Labels a logarithmic axis with numbers such as 20 and 50, and no powers of ten."""
    ticker = require("matplotlib.ticker", "plot")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    # The leading digits that get a tick: the more decades the axis spans, the fewer.
    digits: tuple[float, ...] = (1, 1.5, 2, 3, 5, 7)
    if decades > 1.5:
        digits = (1,) if decades > 4 else (1, 2, 5)
    locator = ticker.LogLocator(subs=digits) if decades > 0.5 else ticker.AutoLocator()
    axis.set_major_locator(locator)
    axis.set_major_formatter(
        lambda value, _: np.format_float_positional(value, 4, fractional=False, trim="-")
    )
    axis.set_minor_locator(ticker.NullLocator())


def literal(label: str) -> str:
    """A label that Matplotlib shows as it is: $ starts mathematics, and a leading _ hides it."""
    return re.sub("^_", " _", label).replace("$", r"\$")


def rendered(figure: "Figure", kind: str, note: Callable[[str], None]) -> bytes:
    """A figure as a file of this kind, with a note if its font lacks some characters."""
    file = io.BytesIO()
    with warnings.catch_warnings(record=True, action="always") as caught:
        figure.savefig(file, format=kind)
    matches = (re.match(r"Glyph (\d+)", str(warning.message)) for warning in caught or ())
    if missing_characters := "".join(dict.fromkeys(chr(int(x[1])) for x in matches if x)):
        note(
            f"the plots' font cannot draw {missing_characters[:20]!r}, so they show boxes; the "
            "tables have the names whole. Name a font that can as font.family in your matplotlibrc"
        )
    return file.getvalue()
