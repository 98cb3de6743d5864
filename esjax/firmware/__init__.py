"""Policies as C99 headers in whole numbers. The C itself is in `c/`."""

from esjax.firmware import amounts, priced, rules, tables  # noqa: F401  (each registers its writers)
