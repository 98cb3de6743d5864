"""Named, versioned benchmark tasks whose optimal cost is known, or else bounded."""

from esjax.tasks.benchmark import Reference, Score, make, names, reference, score
from esjax.tasks.board import Agent, Scoreboard, scoreboard

__all__ = [
    "Agent",
    "Reference",
    "Score",
    "Scoreboard",
    "make",
    "names",
    "reference",
    "score",
    "scoreboard",
]
