"""Policies as `.npz` files: plain arrays and a JSON header, with a format version."""

import contextlib
import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.compat.separable_policy import SeparablePolicy
from esjax.model.environment import Env, check_env
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.amounts import AmountPolicy
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.boltzmann import BoltzmannPolicy
from esjax.policies.greedy import Greedy
from esjax.policies.max_weight import MaxWeight, MeanHarvest
from esjax.policies.network import Network, NetworkPolicy
from esjax.policies.priced import PricedPolicy
from esjax.policies.table import CombinedPolicy, TablePolicy

FORMAT = 2
_SINCE = {
    "amounts": 2,
    "priced": 2,
}  # the others, on equal nodes, are format 1, which any release reads
DAMAGE = (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError)

# These names, and the fields of these classes, are the format.
_KINDS: dict[str, type[Policy]] = {
    "greedy": Greedy,
    "max_weight": MaxWeight,
    "mean_harvest": MeanHarvest,
    "table": TablePolicy,
    "combined": CombinedPolicy,
    "aggregated": AggregatedPolicy,
    "boltzmann": BoltzmannPolicy,
    "amounts": AmountPolicy,
    "network": NetworkPolicy,
    "separable": SeparablePolicy,
    "priced": PricedPolicy,
}


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Writes a file that takes the place of `path` only once it is whole and on the disk."""
    target = Path(os.path.realpath(path))  # a link stays a link
    if target.exists() and not target.is_file():
        raise checks.InputError(f"{path}: is not an ordinary file; give the name of one")
    draft = target.with_name(f".{target.name}.part")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_version(path: Path, what: str, found: Any, known: int) -> None:
    """Refuses a file from a later release."""
    if found > known:
        raise checks.InputError(
            f"{path}: has {what} format {found}, and this esjax reads up to {known}; upgrade esjax"
        )


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Writes a built-in policy, or a batch of them.

    Example:
      >>> esjax.save_policy(esjax.MaxWeight(battery_weight=2.0), "policy.npz")
      >>> float(esjax.load_policy("policy.npz").battery_weight)
      2.0
    """
    if not callable(policy):
        raise checks.refuse("policy", "a policy, such as a result's .policy", type(policy))
    kind = next((name for name, cls in _KINDS.items() if type(policy) is cls), None)
    if kind is None or policy.foreign:
        raise checks.InputError(
            "policy: holds a Python function or is not built in, so cannot be saved"
        )
    settings = {}
    arrays: dict[str, Any] = {}
    for field in dataclasses.fields(policy):
        value = getattr(policy, field.name)
        if field.metadata.get("static"):
            settings[field.name] = value
        elif isinstance(value, Network):
            arrays |= {f"{field.name}.{name}": part for name, part in value._asdict().items()}
        else:
            arrays[field.name] = value
    header = json.dumps({"kind": kind, "settings": settings})
    is_plain = "system" not in settings or settings["system"].need
    version = _SINCE.get(kind, 1) if is_plain else FORMAT
    with atomic(Path(path)) as file:
        np.savez_compressed(file, format=version, header=header, **jax.device_get(arrays))


def load_policy(path: str | os.PathLike[str], env: Env | None = None) -> Any:
    """Reads a policy. Given an environment, it refuses a policy made for other sizes."""
    policy = read_policy(Path(path), lambda: open(path, "rb"))  # noqa: SIM115
    if env is not None:
        check_env(env)
        policy.check(env)
    return policy


def read_policy(path: Path, opened: Callable[[], IO[bytes]]) -> Policy:
    """The policy in the file that `opened` gives, which errors call `path`."""
    try:
        with opened() as file, np.load(file, allow_pickle=False) as stored:
            check_version(path, "policy", int(stored["format"]), FORMAT)
            size = sum(member.file_size for member in stored.zip.infolist())
            check_fits(str(path), "the policy", size, "load it on a larger machine")
            return _build(json.loads(str(stored["header"])), stored)
    except checks.InputError:
        raise
    except OSError as error:
        raise checks.InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except DAMAGE:
        raise checks.InputError(f"{path}: is damaged, or is not a policy saved by esjax") from None


def _system(nodes: int, data: Any, energy: int, contexts: int, need: list[int]) -> SystemSizes:
    buffer = tuple(map(int, data)) if isinstance(data, list) else int(data)
    return SystemSizes(int(nodes), buffer, int(energy), int(contexts), tuple(map(int, need)))


def _build(header: dict[str, Any], stored: Any) -> Policy:
    cls, values = _KINDS[header["kind"]], {}
    for field in dataclasses.fields(cls):
        if field.metadata.get("static"):
            value = header["settings"][field.name]
            value = tuple(value) if isinstance(value, list) else value
            values[field.name] = _system(*value) if field.name == "system" else value
        elif field.type is Network:
            parts = (jnp.asarray(stored[f"{field.name}.{name}"]) for name in Network._fields)
            values[field.name] = Network(*parts)
        else:
            values[field.name] = jnp.asarray(stored[field.name])
    policy = object.__new__(cls)  # a batch would not pass the checks that are meant for one
    policy._set(**values)
    return policy
