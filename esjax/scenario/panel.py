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
from esjax.traces import names, resampling, sun, sunlight, temperature
from esjax.traces.measurements import Measurements
from esjax.traces.reading import ReadSettings
from esjax.traces.time_axis import DAY

BEST = "best"  # the `tilt` that asks for a search
_TILTS = range(0, 91, 5)  # degrees, among which the best is chosen
_STANDARD_LIGHT = 1000.0  # W/m2, at which an outdoor panel gives its rated power
_GRASS = 0.2  # the default albedo
_LONGEST_STEP = 3600  # seconds; daily totals are spread over steps of at most this
_DARK_SPELL = 30 * DAY  # the best tilt gathers the most light in the darkest span this long
_LIGHTS = (ILLUMINANCE, IRRADIANCE)
_NEEDS = {"azimuth": "tilt", "albedo": "tilt", "rated_at": "panel"}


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
      temperature: the column of the air's temperature for that limit, if no name shows it.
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
                raise InputError(f"{key}: has no effect without {needed}; set that, or drop it")

    @property
    def wants_best_tilt(self) -> bool:
        """Whether the tilt is to be searched for."""
        return str(self.tilt).strip().lower() == BEST

    @property
    def rating(self) -> tuple[float, Dimension]:
        """The light at which the panel gives its rated power, in W/m2 or in lux."""
        if self.rated_at is None:
            return _STANDARD_LIGHT, IRRADIANCE
        light, dimension = quantities.parse_any("rated_at", self.rated_at, _LIGHTS)
        if light < 1e-6:
            raise checks.refuse("rated_at", 'above 0, such as "200 lux"', self.rated_at)
        return light, dimension

    def reading_unit(self, found: Measurements) -> str | None:
        """The unit that the user set, or else lux for a panel that is rated in lux, or None.

        Lux are not assumed for a file that shows another unit.
        """
        if self.unit is not None or self.rating[1] is not ILLUMINANCE:
            return self.unit
        words = found._unit.words if found._unit else "lux"
        shown = re.search(r"(?i)(?<![a-z])(k?)(lux|lx)(?![a-z])", words)
        return f"{shown[1].lower()}lux" if shown else None


class Weather:
    """The weather in one file, cleaned and on even steps, and what a panel can use of it.

    `column` reads another column of the same file. The sun's position is kept, since a sweep or a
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
        self._is_spread = found._is_spread(settings.step, _LONGEST_STEP)
        if self._is_spread:
            slot = found._durations(settings.step, settings.slot)[1]
            steps, _ = resampling.resampled(steps, min(slot, _LONGEST_STEP))
            steps = steps._replace(amounts=found._in_daylight(steps))
        self._steps = steps

    def usable(self, settings: PanelSettings) -> tuple[Measurements, list[str]]:
        """The readings as they charge the battery, and notes on each adjustment."""
        light, (least, notes) = self._steps.amounts, self._least_usable(settings)
        if settings.tilt is not None:
            if settings.wants_best_tilt:
                tilt, why = self.best_tilt(settings), ", which is best in the darkest 30 days"
            else:
                tilt, why = _degrees("tilt", settings.tilt, 90), ""
            light, azimuth = self._tilted(settings, tilt), self._azimuth(settings)
            note = f"the panel is tilted by {tilt:g} degrees towards {azimuth:g} degrees from north"
            notes.insert(0, "; ".join([note + why, *self._sky[1]]))
        kept = np.where(light >= least, light, 0)
        if settings.min_light is not None or settings.min_temperature is not None:
            lost = 1 - kept.sum() / max(light.sum(), 1e-300)
            notes.append(f"{100 * lost:.3g}% of the light is too dim or too cold to charge with")
        return self._found._replaced_by(self._steps._replace(amounts=kept)), notes

    def best_tilt(self, settings: PanelSettings) -> float:
        """The tilt that gathers the most usable light in its darkest 30 days, and then in all."""
        least, _ = self._least_usable(settings)
        span = int(np.clip(_DARK_SPELL // self._steps.step, 1, len(least)))

        def gathered(tilt: float) -> tuple[float, float]:
            light = self._tilted(settings, tilt)
            totals = np.cumsum(np.tile(np.where(light >= least, light, 0), 2))  # it is a loop
            return np.min(totals[span:] - totals[:-span]), totals[-1]

        return max(_TILTS, key=gathered)

    def _least_usable(self, settings: PanelSettings) -> tuple[np.ndarray, list[str]]:
        """The least reading that charges in each step, infinite in the cold, and any note."""
        least = np.zeros(len(self._steps.amounts))
        if settings.min_light is not None:
            size, dimension = self._light_per_reading("min_light")
            light, given = quantities.parse_any("min_light", settings.min_light, _LIGHTS)
            if given is not dimension:
                raise InputError(
                    f"min_light: must be {dimension.name}, as the readings are; in daylight, "
                    f"1 W/m2 is about {sunlight.LUX_PER_WATT} lux"
                )
            least += light / size * (1 - 1e-9)
        if settings.min_temperature is None:
            return least, []
        lowest = temperature.parse("min_temperature", settings.min_temperature)
        celsius, note = self._air(settings)
        if self._is_spread:
            note += "; a day's mean hides its frosts and thaws"
        return np.where(self._at_steps(celsius) >= lowest - 1e-9, least, np.inf), [note]

    def _air(self, settings: PanelSettings) -> tuple[Measurements, str]:
        """The air's temperature in degrees Celsius, and a note on its column."""
        column = settings.temperature
        if column is None and (column := names.air_temperature(self._found._names)) is None:
            raise InputError(
                "temperature: is missing, and no column is named as the air temperature; "
                "give that column's name or position, or leave min_temperature out"
            )
        try:
            found = self._column(column)
        except InputError as error:
            raise InputError(f"temperature: {error}") from None
        return temperature.in_celsius(found, settings.temperature_unit)

    def _light_per_reading(self, field: str) -> tuple[float, Dimension]:
        """The W/m2 or the lux that an amount of 1 in a step stands for."""
        found = self._found
        unit = self._settings.reading_unit(found) or (found._unit.unit if found._unit else "W/m2")
        if found._unit_fault or unit is None:
            raise InputError(f"unit: {found._unit_fault or f'is missing; {sunlight.ASK_FOR_UNIT}'}")
        size, dimension = quantities.parse_any("unit", unit, sunlight.DIMENSIONS)
        if dimension is IRRADIATION:
            return size / self._steps.step, IRRADIANCE
        if dimension not in _LIGHTS:
            raise InputError(f"{field}: needs readings of light, not of {unit}; leave it out")
        return size * self._row_seconds / self._steps.step, dimension

    def _at_steps(self, other: Measurements) -> np.ndarray:
        """The values of another column of the file, interpolated at the middle of each step."""
        times, known = other._time_axis, ~np.isnan(other.values)
        if times and self._settings.step is None:
            elapsed = times.places * times.step if times.is_even else times.seconds
            middles = np.maximum.accumulate(times.start + elapsed + times.step / 2)
        else:
            middles = self._steps.start + (np.arange(len(known)) + 0.5) * self._row_seconds
        return np.interp(self._steps.middles, middles[known], other.values[known])

    @functools.cached_property
    def _sky(self) -> tuple[sun.Sky, list[str]]:
        size, dimension = self._light_per_reading("tilt")
        if dimension is ILLUMINANCE:
            raise InputError(
                'tilt: is for sunlight outdoors; for daylight in lux, set unit = "0.0083 W/m2"'
            )
        if self._found._is_tilted:
            raise InputError(
                f"tilt: column {self._found._name!r} is for a tilted plane already; "
                "leave tilt out, or give the light on level ground"
            )
        measured = {}
        if self._found._readings == "amount" and not self._is_spread:
            for part, place in names.sky_parts(self._found._names).items():
                with contextlib.suppress(InputError):  # an empty or damaged column is done without
                    measured[part] = size * self._at_steps(self._column(place))
        found, (light, step, _), seconds = self._found, self._steps, self._steps.middles
        if found._instant is not None:
            seconds += found._instant - step / 2
        date = found._time_axis.date if found._time_axis else None
        return sun.sky(size * light, seconds, date, found._site, measured)

    def _azimuth(self, settings: PanelSettings) -> float:
        if settings.azimuth is None:  # towards the equator
            return 0.0 if (self._found._site.latitude or 0) < 0 else 180.0
        return _degrees("azimuth", settings.azimuth, 360)

    def _tilted(self, settings: PanelSettings, tilt: float) -> np.ndarray:
        """The readings on the panel's plane."""
        albedo = _GRASS if settings.albedo is None else settings.albedo
        plane = tilt, self._azimuth(settings), checks.reals("albedo", albedo, high=1, ndim=0)
        sky, size = self._sky[0], self._light_per_reading("tilt")[0]
        return sky.on_plane(*plane) / size if tilt else self._steps.amounts


def _degrees(field: str, value: float | str, most: float) -> float:
    """An angle that is given as a number, or as text such as "60 deg"."""
    written = re.fullmatch(r"(\d+\.?\d*) ?(\u00b0|deg|degrees?)?", str(value).strip())
    if not written or float(written[1]) > most:
        wanted = f'from level, or "{BEST}"' if field == "tilt" else "clockwise from north"
        raise checks.refuse(field, f"0 to {most:g} degrees {wanted}", value)
    return float(written[1])
