"""Policies as C99 headers in whole numbers. The C itself is in `c/`."""
