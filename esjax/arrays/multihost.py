"""Broadcasting a host-side result from process 0 to the other processes of a distributed run."""

import ast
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

    The result may be a list of arrays, a dict with tuples for keys, or anything that JSON holds.
    """
    if jax.process_count() == 1:
        return compute()
    message = np.frombuffer(_pack(compute) if jax.process_index() == 0 else b"", np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(message))))
    padded = np.zeros(1 << size.bit_length(), np.uint8)  # powers of two keep recompilation rare
    padded[: len(message)] = message
    received = np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8)
    with np.load(io.BytesIO(received[:size].tobytes())) as stored:
        form, value = json.loads(str(stored["header"]))
        if form == "refusal":
            raise checks.InputError(value)
        if form == "arrays":
            return [stored[f"arr_{i}"] for i in range(value)]
    return {ast.literal_eval(key): entry for key, entry in value} if form == "dict" else value


def _pack(compute: Callable[[], Any]) -> bytes:
    arrays, file = [], io.BytesIO()
    try:
        header = ["plain", result := compute()]
        if isinstance(result, list):
            header, arrays = ["arrays", len(result)], result
        elif isinstance(result, dict):
            header = ["dict", [(repr(key), entry) for key, entry in result.items()]]
    except checks.InputError as error:
        header = ["refusal", str(error)]
    np.savez(file, *arrays, header=json.dumps(header))
    return file.getvalue()
