"""`read`: from a measured file to one series of readings, with their times and their unit."""

import dataclasses
import glob
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from esjax.arrays import checks
from esjax.extras import require
from esjax.traces import sunlight
from esjax.traces.measurements import Measurements
from esjax.traces.reading_kinds import READINGS
from esjax.traces.site import Site, utc_offset


class TraceWarning(UserWarning):
    """A file was read in a way that may be wrong. The message names the setting that decides."""


def read(
    path: str | os.PathLike[str] | Any,
    column: str | int | None = None,
    *,
    decimal: str | None = None,
    missing_values: Sequence[float] = (),
    readings: str | None = None,
    time: str | int | Sequence[str | int] | None = None,
    where: Mapping[Any, Any] | None = None,
    encoding: str | None = None,
    unit: str | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
) -> Measurements:
    """Reads one series from delimited text, JSON, xlsx or parquet, which may be in gzip or zip.

    Args:
      path: the file, or a pandas Series or DataFrame with its times in the index. A list of files,
        or a pattern such as "sun_*.csv", is read as one series.
      column: a name, or a position from 0. By default it is the global irradiance, or else the
        only column of readings; events are counted.
      decimal: "." or ",", for a file that leaves it open.
      missing_values: numbers that mark a missing reading, beside the usual ones: -9999, -999
        and the like, and EPW's 9999.
      readings: "amount" for each row's step, "counter" for a running total, "events" for a row
        for each packet, or "held" for a value that lasts until the next row. By default they are
        amounts, with a warning if they do not look it.
      time: the column or columns of the time, if they are not found. A part or a unit may follow
        a name or position, as in `["0 [doy]", "1 [hhmm]"]` or `"uptime [ms]"`.
      where: the value that a row must have in each of some columns, as in `{"mote": 1}`.
      encoding: the text's encoding, such as "cp932". By default it is detected among Unicode and
        the Western, Russian and Japanese code pages of Windows.
      unit: what a reading of 1 stands for, such as "J/cm2" or, for lux in daylight,
        "0.0083 W/m2". By default it is what the file says in a header, a legend or a JSON key.
        Sunlight is checked against what the sun can give.
      latitude: degrees north, if the file does not say. Daily totals of sunlight need it, to be
        spread over the daylight hours. Giving it marks the readings as following the sun.
      longitude: degrees east, if the file does not say.
      timezone: the timestamps' zone, as a fixed offset such as "UTC", "CET" or "-05:00". It
        overrides the file's.
      stamps: where in its step a row's timestamp lies: "start", "end", or "middle", which also
        suits readings of an instant. By default it is what the file says, or else what the sun's
        path shows at a known site, or else the start.

    Example:
      >>> with open("sun.csv", "w") as file:
      ...     print("time,GHI", "09:00,200", "10:00,400", "11:00,600", sep="\\n", file=file)
      >>> facts = esjax.traces.read("sun.csv").facts()
      >>> facts["step_seconds"], facts["mean"]
      (3600.0, 400.0)
    """
    layout = column, decimal, missing_values, readings, time, where, encoding
    settings = ReadSettings(*layout, latitude, longitude, timezone, stamps)
    found = sunlight.checked(read_unchecked(path, settings), unit)
    for doubt in found._all_doubts():
        warnings.warn(f"{found._source}: {doubt}", TraceWarning, stacklevel=2)
    return found


@dataclasses.dataclass(frozen=True)
class ReadSettings:
    """The arguments of `read` that say how to read a file, as the user gave them."""

    column: Any = None
    decimal: Any = None
    missing_values: Any = ()
    readings: Any = None
    time: Any = None
    where: Any = None
    encoding: Any = None
    latitude: Any = None
    longitude: Any = None
    timezone: Any = None
    stamps: Any = None

    def validated(self) -> "ReadSettings":
        """The settings in one form: `time` and `missing_values` are lists, and `where` a table."""

        def name_or_position(field: str, value: object) -> str | int:
            return value if isinstance(value, str) else checks.count(field, value, low=0)

        def choice(field: str, value: object, known: Sequence[str]) -> str | None:
            return None if value is None else checks.choice(field, value, known)

        column, time, marks = self.column, self.time, self.missing_values
        if self.decimal not in (None, ".", ","):
            raise checks.refuse("decimal", "'.' or ','", self.decimal)
        if not isinstance(self.encoding, str | None):
            raise checks.refuse("encoding", "a name such as 'cp932'", self.encoding)
        if not isinstance(self.where, Mapping | None):
            raise checks.refuse("where", "a table of columns and their values", self.where)
        if not (isinstance(marks, Sequence) and len(marks) == 0):  # an empty list needs no check
            marks = np.ravel(checks.reals("missing_values", marks, low=-1e18))
        if not isinstance(time, list | tuple):
            time = [] if time is None else [time]
        return dataclasses.replace(
            self,
            column=None if column is None else name_or_position("column", column),
            missing_values=list(marks),
            readings=choice("readings", self.readings, READINGS),
            stamps=choice("stamps", self.stamps, ("start", "middle", "end")),
            time=[name_or_position("time", entry) for entry in time],
            where=self.where or {},
        )

    def site(self) -> Site:
        """The site, as far as the settings give it."""
        latitude, longitude, zone = self.latitude, self.longitude, self.timezone
        if latitude is not None:
            latitude = checks.reals("latitude", latitude, -90, 90, ndim=0)
        if longitude is not None:
            longitude = checks.reals("longitude", longitude, -180, 180, ndim=0)
        offset = None if zone is None else utc_offset(str(zone))
        if offset is None and zone is not None:
            raise checks.refuse("timezone", 'a fixed offset, such as "UTC" or "-05:00"', zone)
        return Site(latitude, longitude, offset)


def read_unchecked(source: Any, settings: ReadSettings, folder: Path = Path()) -> Measurements:
    """`read` without the check of sunlight or any warning. Relative paths start at `folder`."""
    pandas = require("pandas", "traces")
    from esjax.traces.parsing.series import read_series

    if isinstance(source, pandas.Series | pandas.DataFrame):
        return read_series({type(source).__name__: source}, settings)
    paths = []
    for entry in source if isinstance(source, list | tuple) and source else [source]:
        if not isinstance(entry, str | os.PathLike) or "\0" in str(entry):
            raise checks.refuse("path", "a file's path, a list of them or a pandas Series", entry)
        is_file = os.path.exists(folder / entry)  # its name may have brackets, as a pattern does
        matches = [] if is_file else sorted(glob.glob(str(entry), root_dir=folder))
        paths += [folder / match for match in matches] or [folder / entry]
    return read_series({str(path): path for path in paths}, settings)
