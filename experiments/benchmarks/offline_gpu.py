"""Compiles for an A100 on a machine that has no card, and reads what the result would launch.

It needs `jax[cuda13]`, and rests on a private name of JAX. Nothing is run.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src import xla_bridge

from esjax.arrays.devices import force_vectorized

_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2_039_000_000_000,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z\-]*)\((.*?)\)(.*)")


class Loop(NamedTuple):
    """One round of a loop: its own launches and the bytes that they name, and the loops in it."""

    rounds: int | None  # None if the compiler does not know
    launches: list[tuple[str, int]]
    inner: list["Loop"]

    def each(self) -> Iterator["Loop"]:
        """This loop and all those within it."""
        yield self
        for loop in self.inner:
            yield from loop.each()

    def totals(self) -> np.ndarray:
        """The launches and bytes of a round, with a loop of unknown length counted once."""
        own = np.array([len(self.launches), sum(size for _, size in self.launches)])
        return own + sum((loop.rounds or 1) * loop.totals() for loop in self.inner)


@functools.cache
def _card() -> jax.NamedSharding:
    jax.devices()  # loads the plugin
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 10 } runtime_version { major: 13 }"
    )
    topology = xla_bridge._topology_factories["cuda"]("", target_config=target, topology="1x1x1")
    mesh = jax.sharding.Mesh(topology._make_compile_only_devices(), "card")
    return jax.NamedSharding(mesh, jax.P())


def compiled(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The program that esjax would run on the card, for arguments of these shapes."""
    with force_vectorized(True):
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_card()),
            jax.eval_shape(lambda: arguments),
        )
        return jax.jit(function, **options).lower(*shapes).compile()


def _bytes(shape: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in arrays
    )


def loops(program: Any) -> Loop:
    """The whole program, as a loop of one round. All branches of a conditional are counted."""
    text, bodies = program.as_text(), {}
    for part in text.split("\n\n"):
        if name := re.match(r"(?:ENTRY )?%(\S+)", part):
            bodies[name[1]] = [x.groups() for x in map(_INSTRUCTION.match, part.split("\n")) if x]

    def read(name: str, rounds: int | None) -> Loop:
        loop, sizes = Loop(rounds, [], []), {line[0]: _bytes(line[1]) for line in bodies[name]}
        for result, _, operation, operands, rest in bodies[name]:
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                loop.inner.append(
                    read(re.search(r"body=%([^\s,]+)", rest)[1], known and int(known[1]))
                )
            elif operation in ("call", "conditional"):
                for called in re.findall(r"%([\w.\-]+)", rest):
                    _, launches, inner = read(called, 1)
                    loop.launches.extend(launches)
                    loop.inner.extend(inner)
            elif operation not in _FREE:
                named = {result, *re.findall(r"%([\w.\-]+)", operands)}
                target = re.search(r'custom_call_target="(\w+)"', rest)
                loop.launches.append((target[1] if target else result, sum(map(sizes.get, named))))
        return loop

    return read(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1], 1)
