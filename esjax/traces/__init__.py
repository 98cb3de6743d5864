"""From measured files to arrivals. Reading a file needs the `traces` extra.

`reading` takes a file through the first five of these stages. `measurements` holds the result, and
takes it through the last.

    from bytes to text          unpacking, text
    from text to a table        containers, json_tables, layout, cells, formats, columns
    the time of each row        time_columns, timestamps, time_axis
    what the file says of them  column_units, site
    checks of the readings      multiple_series, reading_kinds, sunlight
    from readings to slots      reading_kinds, counters, resampling, daylight
"""

from esjax.traces.fitting import fit_markov, split
from esjax.traces.measurements import Measurements
from esjax.traces.reading import read

__all__ = ["Measurements", "fit_markov", "read", "split"]
