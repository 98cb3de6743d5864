"""From the weather to the light that charges the battery: tilt, least light and cold cut-off.

Each step of the file is adjusted before the steps are summed into slots, so the model's slot knows
nothing of this. The result is in the unit of the readings.

For a tilt, the global irradiance is split into beam and diffuse light by the file's own columns, or
else by the Erbs model. pvlib's Hay-Davies model then gives the diffuse light that the plane sees.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.quantities import ILLUMINANCE, IRRADIANCE, IRRADIATION, Dimension
from esjax.traces import names, resampling, sunlight, temperature
from esjax.traces.measurements import Measurements
from esjax.traces.reading import ReadSettings
from esjax.traces.resampling import DAY
from esjax.traces.site import clock_text

BEST = "best"  # the `tilt` that asks for a search
_TILTS = range(0, 91, 5)  # degrees, among which the best is chosen
_STANDARD_LIGHT = 1000.0  # W/m2, at which an outdoor panel gives its rated power
_GRASS = 0.2  # the default albedo
_LONGEST_STEP = 3600  # seconds; daily totals are spread over steps of at most this
_DARK_SPELL = 30 * DAY  # the best tilt gathers the most light in the darkest span this long
_CLOSURE_TOLERANCE = 0.15  # the share by which beam plus diffuse light may miss the global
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
        lux_match = re.search(r"(?i)(?<![a-z])(k?)(lux|lx)(?![a-z])", words)
        return f"{lux_match[1].lower()}lux" if lux_match else None


class Weather:
    """What a panel can use of the weather in one file. `column` reads another column of that file.

    Attributes:
      usable: the readings as they charge the battery, cleaned and on even steps.
      tilt: the panel's degrees from level, if it is tilted.
      notes: what was done to the readings.
    """

    def __init__(
        self, record: Measurements, settings: PanelSettings, column: Callable[[Any], Measurements]
    ) -> None:
        self._record, self._settings, self._column = record, settings, column
        steps = record._cleaned(settings.step, settings.slot, settings.missing, settings.negative)
        if not steps.step:
            raise InputError("time: none was understood; name its columns, or set step")
        self._row_seconds = steps.step
        self._is_spread = record._is_spread(settings.step, _LONGEST_STEP)
        if self._is_spread:  # the rows hide the nights, so each day's total goes into its daylight
            _, slot = record._durations(settings.step, settings.slot)
            steps, _ = resampling.resampled(steps, min(slot, _LONGEST_STEP))
            steps = steps._replace(amounts=record._in_daylight(steps))
        self._steps = steps

        self.tilt: float | None = None
        self.notes: list[str] = []
        least_readings = np.zeros(len(steps.amounts))  # the least reading that charges in each step
        if settings.min_light is not None:
            least_readings += self._least_reading()
        if settings.min_temperature is not None:
            least_readings[self._is_cold()] = np.inf
        light = steps.amounts if settings.tilt is None else self._tilted(least_readings)
        usable_light = np.where(light >= least_readings, light, 0)
        if settings.min_light is not None or settings.min_temperature is not None:
            percent = 100 * (1 - usable_light.sum() / max(light.sum(), 1e-300))
            self.notes.append(f"{percent:.3g}% of the light is too dim or too cold to charge with")
        self.usable = record._replaced_by(steps._replace(amounts=usable_light))

    def _least_reading(self) -> float:
        """`min_light` in the unit of the readings."""
        per_reading, dimension = self._light_per_reading("min_light")
        light, given = quantities.parse_any("min_light", self._settings.min_light, _LIGHTS)
        if given is not dimension:
            raise InputError(
                f"min_light: must be {dimension.name}, as the readings are; in daylight, "
                f"1 W/m2 is about {sunlight.LUX_PER_WATT} lux"
            )
        return light / per_reading * (1 - 1e-9)  # a reading at the limit passes despite rounding

    def _is_cold(self) -> np.ndarray:
        """Whether the air is below `min_temperature` in each step. It notes the column used."""
        lowest = temperature.parse("min_temperature", self._settings.min_temperature)
        column = self._settings.temperature
        if column is None and (column := names.air_temperature(self._record._names)) is None:
            raise InputError(
                "temperature: is missing, and no column is named as the air temperature; "
                "give that column's name or position, or leave min_temperature out"
            )
        with checks.prefixed("temperature: "):
            air = self._column(column)
        celsius, note = temperature.in_celsius(air, self._settings.temperature_unit)
        if self._is_spread:
            note += "; a day's mean hides its frosts and thaws"
        self.notes.append(note)
        return self._at_steps(air, celsius) < lowest - 1e-9

    def _tilted(self, least_readings: np.ndarray) -> np.ndarray:
        """The readings on the panel's plane. The best tilt gathers most above `least_readings`."""
        settings, irradiance = self._settings, require("pvlib.irradiance", "traces")
        albedo = _GRASS if settings.albedo is None else settings.albedo
        albedo = checks.reals("albedo", albedo, high=1, ndim=0)
        azimuth = 0.0 if (self._record._site.latitude or 0) < 0 else 180.0  # towards the equator
        if settings.azimuth is not None:
            azimuth = _degrees("azimuth", settings.azimuth, 360)
        per_reading, dimension = self._light_per_reading("tilt")
        if dimension is ILLUMINANCE:
            raise InputError(
                'tilt: is for sunlight outdoors; for daylight in lux, set unit = "0.0083 W/m2"'
            )
        sky, source = self._sky(per_reading)

        def on_plane(tilt: float) -> np.ndarray:
            if not tilt:
                return self._steps.amounts
            parts = irradiance.get_total_irradiance(
                tilt, azimuth, **sky, albedo=albedo, model="haydavies"
            )
            return np.where(sky["ghi"] > 0, np.nan_to_num(parts["poa_global"]), 0) / per_reading

        def gathered(tilt: float) -> tuple[float, float]:
            """The usable light in the darkest 30 days, and its total, which breaks ties."""
            light = on_plane(tilt)
            # The trace is replayed in a loop, so two copies let a span wrap around its end.
            totals = np.cumsum(np.tile(np.where(light >= least_readings, light, 0), 2))
            span = int(np.clip(_DARK_SPELL // self._steps.step, 1, len(least_readings)))
            return np.min(totals[span:] - totals[:-span]), totals[-1]

        if settings.wants_best_tilt:
            self.tilt, why = max(_TILTS, key=gathered), ", which is best in the darkest 30 days"
        else:
            self.tilt, why = _degrees("tilt", settings.tilt, 90), ""
        note = (
            f"the panel is tilted by {self.tilt:g} degrees towards {azimuth:g} degrees from north"
        )
        self.notes.insert(0, f"{note}{why}; {source}")
        return on_plane(self.tilt)

    def _sky(self, size: float) -> tuple[dict[str, np.ndarray], str]:
        """The sun's position and light in each step, under pvlib's names, and a note on them.

        `size` is the W/m2 that a reading of 1 stands for.
        """
        pandas, pvlib = require("pandas", "traces"), require("pvlib", "traces")
        record, site, ghi = self._record, self._record._site, size * self._steps.amounts
        if record._is_tilted:
            raise InputError(
                f"tilt: column {record._name!r} is for a tilted plane already; "
                "leave tilt out, or give the light on level ground"
            )
        if not (record._time_axis and record._time_axis.date):
            raise InputError("time: has no dates, which tilt needs; name the columns of the date")
        if site.latitude is None:
            raise InputError("latitude: is missing, and tilt needs it; give it in degrees north")
        seconds, note = self._steps.middles, ""
        if record._instant is not None:  # a reading holds at that second of its step
            seconds += record._instant - self._steps.step / 2

        # The circular mean of the time of day, weighted by the light, should be solar noon.
        light_centre = np.angle(ghi @ np.exp(2j * np.pi * seconds / DAY)) / (2 * np.pi) * DAY % DAY
        if (solar_lead := site.solar_lead) is None:
            solar_lead = DAY / 2 - light_centre
            note = f"solar noon is taken from the light, at {clock_text(light_centre)}, "
            note += "for want of a longitude and a timezone; "
        elif (error := abs((light_centre + solar_lead) % DAY - DAY / 2)) > sunlight.NOON_TOLERANCE:
            raise InputError(
                f"timezone: the light is centred {error / 3600:.1f} h from solar noon at "
                f"longitude {site.longitude:g}, so tilt would be wrong; set timezone to that "
                "of the timestamps, or longitude in degrees east"
            )
        # Mean solar time is UTC at longitude 0. Any other longitude sees the same sun within a day.
        longitude = site.longitude or 0.0
        utc_lapses = pandas.to_timedelta(np.rint(seconds + solar_lead - longitude / 360 * DAY), "s")
        utc = pandas.Timestamp(record._time_axis.date, tz="UTC") + utc_lapses
        sun = pvlib.solarposition.get_solarposition(
            utc, site.latitude, longitude, method="ephemeris"
        )
        zenith, days = sun.zenith.to_numpy(), utc.day_of_year.to_numpy()
        file_parts = self._measured_parts(size, zenith)
        parts = file_parts or pvlib.irradiance.erbs(ghi, zenith, days)
        sky = {
            "solar_zenith": sun.apparent_zenith.to_numpy(),
            "solar_azimuth": sun.azimuth.to_numpy(),
        }
        sky |= {"ghi": ghi, "dni": parts["dni"], "dhi": parts["dhi"]}
        sky["dni_extra"] = pvlib.irradiance.get_extra_radiation(days)
        return sky, f"{note}diffuse light is {'the file' if file_parts else 'the Erbs model'}'s"

    def _measured_parts(self, size: float, zenith: np.ndarray) -> dict[str, np.ndarray]:
        """The file's beam ("dni") and diffuse ("dhi") W/m2, if they add up to its global light.

        Otherwise it is empty. `size` is the W/m2 that a reading of 1 stands for.
        """
        ghi, parts = size * self._steps.amounts, {}
        if self._record._readings == "amount" and not self._is_spread:
            for part, place in names.sky_parts(self._record._names).items():
                with contextlib.suppress(InputError):  # an empty or damaged column is done without
                    column = self._column(place)
                    parts[part] = np.maximum(size * self._at_steps(column, column.values), 0)
        if "dhi" not in parts:
            return {}
        dhi = np.minimum(parts["dhi"], ghi)
        if "dni" not in parts:
            parts["dni"] = np.nan_to_num(
                require("pvlib.irradiance", "traces").dni(ghi, dhi, zenith)
            )
        # Global light on level ground is the diffuse light plus the beam times cos(zenith).
        total = np.sum(parts["dhi"] + parts["dni"] * np.maximum(np.cos(np.radians(zenith)), 0))
        adds_up = abs(total - ghi.sum()) <= _CLOSURE_TOLERANCE * ghi.sum()
        return parts | {"dhi": dhi} if adds_up else {}

    def _light_per_reading(self, field: str) -> tuple[float, Dimension]:
        """The W/m2 or the lux that an amount of 1 in a step stands for."""
        record = self._record
        file_unit = record._unit.unit if record._unit else "W/m2"
        unit, fault = self._settings.reading_unit(record) or file_unit, record._unit_fault
        if fault or unit is None:
            raise InputError(f"unit: {fault or f'is missing; {sunlight.ASK_FOR_UNIT}'}")
        size, dimension = quantities.parse_any("unit", unit, sunlight.DIMENSIONS)
        if dimension is IRRADIATION:
            return size / self._steps.step, IRRADIANCE
        if dimension not in _LIGHTS:
            raise InputError(f"{field}: needs readings of light, not of {unit}; leave it out")
        # A row that was spread over shorter steps left each only a share of its reading.
        return size * self._row_seconds / self._steps.step, dimension

    def _at_steps(self, other: Measurements, values: np.ndarray) -> np.ndarray:
        """The `values` of another column of the file, interpolated at the middle of each step."""
        times, has_value = other._time_axis, ~np.isnan(values)
        if times and self._settings.step is None:  # a `step` replaces the file's own times
            elapsed = times.places * times.step if times.is_even else times.seconds
            # `interp` needs times that never go back.
            middles = np.maximum.accumulate(times.start + elapsed + times.step / 2)
        else:
            middles = self._steps.start + (np.arange(len(has_value)) + 0.5) * self._row_seconds
        return np.interp(self._steps.middles, middles[has_value], values[has_value])


def _degrees(field: str, value: float | str, most: float) -> float:
    """An angle that is given as a number, or as text such as "60 deg"."""
    written = re.fullmatch(r"(\d+\.?\d*) ?(\u00b0|deg|degrees?)?", str(value).strip())
    if not written or float(written[1]) > most:
        wanted = f'from level, or "{BEST}"' if field == "tilt" else "clockwise from north"
        raise checks.refuse(field, f"0 to {most:g} degrees {wanted}", value)
    return float(written[1])
