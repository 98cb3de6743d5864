"""Code that exists only so that files stored by earlier releases still open."""

from esjax.compat import separable_policy  # noqa: F401  (it registers its kind)
