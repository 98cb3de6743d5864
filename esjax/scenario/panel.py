"""From the weather to the light that charges the battery: tilt, least light and cold cut-off.

Each step of the file is adjusted before the steps are summed into slots, so the model's slot knows
nothing of this. The result is in the unit of the readings.
"""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.quantities import ILLUMINANCE, IRRADIANCE, IRRADIATION, Dimension
from esjax.traces import resampling, sunlight, temperature, transposition
from esjax.traces.measurements import Measurements
from esjax.traces.reading import ReadSettings
from esjax.traces.timestamps import DAY

BEST = "best"  # the `tilt` that asks for a search
_TILTS = range(0, 91, 5)  # degrees, among which the best is chosen
_TILT_DEPENDS_ON = ("azimuth", "albedo", "min_light", "min_temperature", "temperature")
_STANDARD_LIGHT = 1000.0  # W/m2, at which an outdoor panel gives its rated power
_GRASS = 0.2  # the default albedo
_LONGEST_STEP = 3600  # seconds; daily totals are spread over steps of at most this
_DARK_SPELL = 30 * DAY  # the best tilt gathers the most light in the darkest span this long
_NEEDS = {"azimuth": "tilt", "albedo": "tilt", "rated_at": "panel"}
_NEEDS |= dict.fromkeys(("temperature", "temperature_unit"), "min_temperature")


@dataclasses.dataclass(frozen=True)
class PanelSettings(ReadSettings):
    """A trace's keys for reading and cleaning its file, and for the panel in that light.

    Attributes:
      panel: for sunlight, in place of `mean` or `scale`: the panel's rated power at 1000 W/m2, as
        in "50 mW". Leave it out if the readings are the harvest itself, a power or an energy.
      rated_at: another light at which `panel` is rated, as in "200 lux" for an indoor panel. The
        readings must then be in lux.
      tilt: the panel's degrees from level, or "best". It needs the latitude. By default the panel
        lies as the sensor did.
      azimuth: the degrees clockwise from north that a tilted panel faces. By default it faces the
        equator.
      albedo: the ground's reflectance, 0.2 by default.
      min_light: the least light on the panel at which the charger works, as in "10 W/m2", or "50
        lux" for readings in lux.
      min_temperature: nothing is harvested while the air is colder, as in "0 degC" for lithium
        cells.
      temperature: the column of the air's temperature, if the file's names do not show it.
      temperature_unit: the unit of that column, such as "0.1 degC", "degF" or "K", if the file does
        not show it.
    """

    unit: Any = None
    slot: Any = None
    step: Any = None
    missing: Any = "interpolate"
    negative: Any = "zero"
    panel: Any = None
    rated_at: Any = None
    tilt: Any = None
    azimuth: Any = None
    albedo: Any = None
    min_light: Any = None
    min_temperature: Any = None
    temperature: Any = None
    temperature_unit: Any = None

    def __post_init__(self) -> None:
        for key, needed in _NEEDS.items():
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise InputError(
                    f"{key}: has no effect without {needed}; set that, or leave it out"
                )

    @property
    def wants_best_tilt(self) -> bool:
        """Whether the tilt is to be searched for."""
        return str(self.tilt).strip().lower() == BEST

    @property
    def is_adjusted(self) -> bool:
        """Whether the light that charges the battery differs from the readings."""
        return any(x is not None for x in (self.tilt, self.min_light, self.min_temperature))

    @property
    def rating(self) -> tuple[float, Dimension]:
        """The light at which the panel gives its rated power, in W/m2 or in lux."""
        if self.rated_at is None:
            return _STANDARD_LIGHT, IRRADIANCE
        light, dimension = quantities.parse_any(
            "rated_at", self.rated_at, (ILLUMINANCE, IRRADIANCE)
        )
        if light < 1e-6:
            raise checks.refuse("rated_at", 'above 0, such as "200 lux"', self.rated_at)
        return light, dimension

    def reading_unit(self, found: Measurements) -> Any:
        """The unit that the user set, or else lux for a panel that is rated in lux, or None.

        Lux are not assumed for a file that shows another unit.
        """
        if self.unit is not None or self.rating[1] is not ILLUMINANCE:
            return self.unit
        words = found._unit.words if found._unit else "lux"
        shown = re.search(r"(?i)(?<![a-z])(k?)(lux|lx)(?![a-z])", words)
        return shown and f"{shown[1].lower()}lux"


class Weather:
    """The weather in one file, cleaned and on even steps, and what a panel can use of it.

    `column` reads another column of the same file. What is worked out is kept, since a sweep or a
    search asks for many tilts.
    """

    def __init__(
        self, found: Measurements, settings: PanelSettings, column: Callable[[Any], Measurements]
    ) -> None:
        self._found, self._settings, self._column = found, settings, column
        steps = found._cleaned(settings.step, settings.slot, settings.missing, settings.negative)
        if not steps.step:
            raise InputError("time: none was understood; name its columns, or set step")
        self._row_seconds = steps.step
        self._is_spread = found._is_sunlight and found._hides_nights(settings.step, _LONGEST_STEP)
        if self._is_spread:
            slot = found._durations(settings.step, settings.slot)[1]
            steps, _ = resampling.resampled(steps, min(slot, _LONGEST_STEP))
            steps = steps._replace(amounts=found._in_daylight(steps))
        self._steps = steps
        self._best_tilts: dict[str, float] = {}
        self._temperatures: dict[str, tuple[np.ndarray, str]] = {}

    def usable(self, settings: PanelSettings) -> tuple[Measurements, list[str]]:
        """The readings as they charge the battery, and notes on each adjustment."""
        is_warm, notes = self._is_warm(settings)
        kept = functools.partial(self._charging, settings, is_warm)
        light = self._steps.amounts
        if settings.tilt is not None:
            tilt = (
                self.best_tilt(settings)
                if settings.wants_best_tilt
                else _degrees("tilt", settings.tilt, 90)
            )
            light, azimuth = self._tilted(settings, tilt), self._azimuth(settings)
            note = f"the panel is tilted by {tilt:g} degrees towards {azimuth:g} degrees from north"
            note += ", which is best in the darkest 30 days" * settings.wants_best_tilt
            notes.insert(0, "; ".join([note, *self._sky[1]]))
        if settings.min_light is not None or settings.min_temperature is not None:
            lost = 1 - kept(light).sum() / max(light.sum(), 1e-300)
            notes.append(f"{100 * lost:.3g}% of the light is too dim or too cold to charge with")
        return self._found._replaced_by(self._steps._replace(amounts=kept(light))), notes

    def best_tilt(self, settings: PanelSettings) -> float:
        """The tilt that gathers the most usable light in its darkest 30 days."""

        def darkest(tilt: float) -> tuple[float, float]:
            light = self._charging(
                settings, self._is_warm(settings)[0], self._tilted(settings, tilt)
            )
            totals = np.cumsum(np.tile(light, 2))  # the trace is replayed in a loop
            span = int(np.clip(_DARK_SPELL // self._steps.step, 1, len(light)))
            return float(np.min(totals[span:] - totals[:-span])), float(totals[-1])

        key = repr([getattr(settings, name) for name in _TILT_DEPENDS_ON])
        if key not in self._best_tilts:
            self._best_tilts[key] = max(_TILTS, key=darkest)
        return self._best_tilts[key]

    def _charging(self, settings: PanelSettings, is_warm: Any, light: np.ndarray) -> np.ndarray:
        """The light, or 0 where it is too dim or too cold."""
        least = 0.0 if settings.min_light is None else self._least_reading(settings.min_light)
        return light * (is_warm & (light >= least * (1 - 1e-9)))

    def _light_per_reading(self, field: str) -> tuple[float, Dimension]:
        """The W/m2 or the lux that an amount of 1 in a step stands for."""
        found = self._found
        unit = self._settings.reading_unit(found) or (found._unit.unit if found._unit else "W/m2")
        if found._unit_fault or unit is None:
            raise InputError(f"unit: {found._unit_fault or f'is missing; {sunlight.ASK_FOR_UNIT}'}")
        size, dimension = quantities.parse_any("unit", unit, sunlight.DIMENSIONS)
        if dimension is IRRADIATION:
            return size / self._steps.step, IRRADIANCE
        if dimension not in (IRRADIANCE, ILLUMINANCE):
            raise InputError(f"{field}: needs readings of light, not of {unit}; leave it out")
        return size * self._row_seconds / self._steps.step, dimension

    def _least_reading(self, min_light: Any) -> float:
        size, dimension = self._light_per_reading("min_light")
        light, given = quantities.parse_any("min_light", min_light, (IRRADIANCE, ILLUMINANCE))
        if given is not dimension:
            raise InputError(
                f"min_light: must be {dimension.name}, as the readings are; in daylight, 1 W/m2 "
                f"is about {sunlight.LUX_PER_WATT} lux"
            )
        return light / size

    def _at_steps(self, other: Measurements) -> np.ndarray:
        """The values of another column of the file, interpolated at the middle of each step."""
        amounts, step, start = self._steps
        if other._time_axis and self._settings.step is None:
            return other._at(start + step * (np.arange(len(amounts)) + 0.5))
        (rows,) = np.nonzero(~np.isnan(other.values))
        places = (np.arange(len(amounts)) + 0.5) * step / self._row_seconds - 0.5
        return np.interp(places, rows, other.values[rows])

    def _is_warm(self, settings: PanelSettings) -> tuple[Any, list[str]]:
        if settings.min_temperature is None:
            return True, []
        lowest = temperature.parse("min_temperature", settings.min_temperature)
        column, unit = settings.temperature, settings.temperature_unit
        if (key := repr((column, unit))) not in self._temperatures:
            column = temperature.column_in(self._found._names) if column is None else column
            try:
                found = self._column(column)
            except InputError as error:
                raise InputError(f"temperature: {error}") from None
            found, note = temperature.in_celsius(found, unit)
            note += "; a day's mean hides its frosts and thaws" * self._is_spread
            self._temperatures[key] = self._at_steps(found), note
        celsius, note = self._temperatures[key]
        return celsius >= lowest - 1e-9, [note]

    @functools.cached_property
    def _sky(self) -> tuple[transposition.Sky, list[str]]:
        size, dimension = self._light_per_reading("tilt")
        if dimension is ILLUMINANCE:
            raise InputError(
                'tilt: is for sunlight outdoors; for daylight in lux, set unit = "0.0083 W/m2"'
            )
        if self._found._sensor.is_tilted:
            raise InputError(
                f"tilt: column {self._found._name!r} is for a tilted plane already; "
                "leave tilt out, or give the light on level ground"
            )
        is_plain = self._found._readings == "amount" and not self._is_spread
        places = transposition.components_in(self._found._names) if is_plain else {}
        measured = {}
        for part, place in places.items():
            with contextlib.suppress(InputError):  # an empty or damaged column is done without
                measured[part] = size * self._at_steps(self._column(place))
        level = self._steps._replace(amounts=size * self._steps.amounts)
        return transposition.sky(self._found._replaced_by(level), measured)

    def _azimuth(self, settings: PanelSettings) -> float:
        if settings.azimuth is None:  # towards the equator
            return 180.0 * ((self._found._site.latitude or 0) >= 0)
        return _degrees("azimuth", settings.azimuth, 360)

    def _tilted(self, settings: PanelSettings, tilt: float) -> np.ndarray:
        """The readings on the panel's plane."""
        albedo = _GRASS if settings.albedo is None else settings.albedo
        plane = tilt, self._azimuth(settings), checks.reals("albedo", albedo, high=1, ndim=0)
        sky, size = self._sky[0], self._light_per_reading("tilt")[0]
        return sky.on_plane(*plane) / size if tilt else self._steps.amounts


def _degrees(field: str, value: Any, most: float) -> float:
    """An angle that is given as a number, or as text such as "60 deg"."""
    written = re.fullmatch(r"(\d+\.?\d*) ?(\u00b0|deg|degrees?)?", str(value).strip())
    if not written or float(written[1]) > most:
        wanted = f'from level, or "{BEST}"' if field == "tilt" else "clockwise from north"
        raise checks.refuse(field, f"0 to {most:g} degrees {wanted}", value)
    return float(written[1])
