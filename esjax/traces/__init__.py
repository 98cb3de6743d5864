"""From measured files to arrivals. Reading a file needs the `traces` extra.

`reading` takes a file through these stages, and `measurements` holds the result:

    bytes    unpacking, text
    table    containers, layout, cells, formats, columns
    times    clocks, stamps, timing
    meaning  mixing, meaning, units
    slots    slots
"""

from esjax.traces.fitting import fit_markov, split
from esjax.traces.measurements import Measurements
from esjax.traces.reading import read

__all__ = ["Measurements", "fit_markov", "read", "split"]
