"""Export of policies as C99 headers that use only integers. The C sources are in `c/`."""

from esjax.firmware import learned, rules  # noqa: F401  (each registers its writers)
