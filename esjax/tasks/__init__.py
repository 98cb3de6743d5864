"""Named, versioned benchmark tasks whose optimal cost is known, or else bounded."""

from esjax.tasks.benchmark import Reference, Score, make, names, reference, score

__all__ = ["Reference", "Score", "make", "names", "reference", "score"]
