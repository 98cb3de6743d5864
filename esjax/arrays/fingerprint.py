"""Digests of plain data that are the same in every process, to key stored results by."""

import hashlib
from collections.abc import Mapping

import jax
import numpy as np

from esjax.arrays import devices

_LENGTH = 20  # hexadecimal digits


def fingerprint(data: object) -> str:
    """A digest of arrays, numbers and text, in lists, tuples and dicts.

    Any other value, such as a path or a range, counts by its `repr`.
    """
    digest, todo = hashlib.sha256(), [data]
    while todo:
        value = todo.pop()
        if isinstance(value, np.ndarray) and value.dtype == object:
            todo.append(value.tolist())
        elif isinstance(value, jax.Array | np.ndarray | np.generic):
            array = devices.to_host(value)
            digest.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(value, list | tuple):
            todo += [*value, len(value)]
        elif isinstance(value, Mapping):
            todo.append(sorted(value.items(), key=lambda item: repr(item[0])))
        else:
            digest.update(f"{value!r};".encode(errors="backslashreplace"))
    return digest.hexdigest()[:_LENGTH]
