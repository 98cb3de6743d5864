"""From measured files to arrivals. Reading a file needs the `traces` extra."""

from esjax.traces.fitting import fit_markov, split
from esjax.traces.measurements import Measurements
from esjax.traces.reading import read

__all__ = ["Measurements", "fit_markov", "read", "split"]
