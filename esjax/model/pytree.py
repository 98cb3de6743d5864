"""Where learners written for the first release find `static`."""

from esjax.arrays.pytree import Pytree, static

__all__ = ["Pytree", "static"]
