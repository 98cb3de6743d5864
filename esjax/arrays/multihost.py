"""Broadcasting a host-side result from process 0 to the other processes of a distributed run."""

import io
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from esjax.arrays import checks


def from_first(compute: Callable[[], Any]) -> Any:
    """Calls `compute` in process 0 only, and broadcasts its result or its `InputError`.

    The result may be bytes, a list of arrays, or anything else that JSON holds.
    """
    if jax.process_count() == 1:
        return compute()
    # Every process must pass an array of one shape, so the size is broadcast before the bytes.
    message = np.frombuffer(_packed(compute) if jax.process_index() == 0 else b"", np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(message))))
    padded = np.zeros(1 << size.bit_length(), np.uint8)  # powers of two keep recompilation rare
    padded[: len(message)] = message
    received = np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8)
    with np.load(io.BytesIO(received[:size].tobytes())) as parts:
        if "error" in parts:
            raise checks.InputError(str(parts["error"]))
        if "bytes" in parts:
            return parts["bytes"].tobytes()
        return json.loads(str(parts["json"])) if "json" in parts else list(parts.values())


def _packed(compute: Callable[[], Any]) -> bytes:
    """The outcome of `compute` as an .npz archive, whose entries are named for what it was."""
    file = io.BytesIO()
    try:
        match compute():
            case bytes(content):
                np.savez(file, bytes=np.frombuffer(content, np.uint8))
            case list(arrays):
                np.savez(file, *arrays)
            case plain:
                np.savez(file, json=json.dumps(plain))
    except checks.InputError as error:
        np.savez(file, error=str(error))
    return file.getvalue()
