"""How much memory a computation may plan on."""

import os

from esjax.arrays.checks import InputError, magnitude, refuse


def limit() -> int:
    """Bytes that one computation may plan on: half of the machine's, or ESJAX_MEMORY_GB."""
    if setting := os.environ.get("ESJAX_MEMORY_GB"):
        try:
            return int(float(setting) * 1e9)
        except (ValueError, OverflowError):
            raise refuse("ESJAX_MEMORY_GB", "a number of gigabytes", setting) from None
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError):  # Windows
        return 4 * 10**9


def check_fits(name: str, what: str, size: int, remedy: str) -> None:
    """Refuses work that needs more bytes than `limit`."""
    if size > (most := limit()):
        need = f"{size / 1e9:.3g}" if size < 1e300 else magnitude(size // 10**9)
        raise InputError(
            f"{name}: {what} would need {need} GB of memory, and the limit is "
            f"{most / 1e9:.3g} GB; {remedy}"
        )
