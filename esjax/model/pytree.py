"""The import path of `static` in the first release's manual, kept for users' learners."""

from esjax.arrays.pytree import Pytree, static

__all__ = ["Pytree", "static"]
