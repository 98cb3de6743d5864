"""Importing the libraries that only some features need."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """A feature needs a library that is not installed. The message says how to install it."""


def require(module: str, extra: str) -> Any:
    """Imports a module that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'{error.name} is not installed; in the esjax folder, run: pip install ".[{extra}]"'
        ) from None
