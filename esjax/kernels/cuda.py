"""Launches a kernel on XLA's own CUDA stream, through the driver's documented calls.

The PTX travels in XLA's program as an attribute of the call. A launch stands for a whole rollout,
so the microseconds that this Python handler takes do not count. The structures are the leading
fields of those in jaxlib's xla/ffi/api/c_api.h, and the driver's functions are those of cuda.h.
"""

import collections
import ctypes
import functools
import threading
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_size_t, c_uint, c_void_p
from typing import Any

import jax

TARGET = "esjax_gpu_kernel"

_BLOCK = 64  # threads; small blocks spread a few thousand runs over all of a card's cores
_MOST_MODULES = 128
_INTERNAL = 13  # XLA's code for such an error


def _structure(**fields: Any) -> Any:
    """A structure of XLA's. Each begins with its size and a pointer to an extension."""
    listed = [("size", c_size_t), ("extension", c_void_p), *fields.items()]
    return type("Structure", (ctypes.Structure,), {"_fields_": listed})


class _Text(ctypes.Structure):
    _fields_ = ("start", c_void_p), ("length", c_size_t)


_Buffer = _structure(dtype=c_int, data=c_void_p)
_Buffers = _structure(count=c_int64, types=c_void_p, buffers=POINTER(POINTER(_Buffer)))
_Attributes = _structure(
    count=c_int64, types=c_void_p, names=c_void_p, texts=POINTER(POINTER(_Text))
)
_NewError = _structure(message=c_char_p, code=c_int)
_StreamQuery = _structure(context=c_void_p, stream=c_void_p)
_Version = _structure(major=c_int, minor=c_int)
_Api = _structure(
    version=_Version,
    internal=c_void_p,
    create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_NewError)),
    unused=c_void_p * 3,
    get_stream=ctypes.CFUNCTYPE(c_void_p, POINTER(_StreamQuery)),
)
_Frame = _structure(
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)


class _HandlerMetadata(ctypes.Structure):
    _fields_ = ("size", c_size_t), ("version", _Version), ("traits", c_uint)


class _MetadataQuery(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("type", c_int),
        ("next", c_void_p),
        ("of", POINTER(_HandlerMetadata)),
    )


class Launcher:
    """XLA's handler, and the modules that it has loaded for each card."""

    def __init__(self, driver: Any) -> None:
        self.driver, self.lock = driver, threading.Lock()
        self.modules: dict[int | None, dict[bytes, c_void_p]] = collections.defaultdict(dict)
        self.handler = ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))(self._handle)

    def register(self, platform: str) -> None:
        """Makes this the handler of `TARGET`, whose calls have one `attribute`."""
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(self.handler), platform=platform)

    def stream(self, frame: Any) -> c_void_p:
        """The stream on which XLA runs this program."""
        query = _StreamQuery(ctypes.sizeof(_StreamQuery), None, frame.context)
        if frame.api[0].get_stream(query):
            raise RuntimeError("XLA gave no CUDA stream")
        return c_void_p(query.stream)

    def _handle(self, frame_pointer: Any) -> int | None:
        """Serves one call from XLA. It gives None on success, or the address of XLA's error."""
        frame = frame_pointer[0]
        if frame.extension:  # XLA asks for the version of the interface that we use
            metadata = _MetadataQuery.from_address(frame.extension).of[0]
            metadata.version.major, metadata.version.minor, metadata.traits = 0, 1, 0
            return None
        try:
            text = frame.attributes.texts[0][0]
            runs, ptx = ctypes.string_at(text.start, text.length).split(b"\n", 1)
            sides = frame.arguments, frame.results
            buffers = [side.buffers[i][0].data for side in sides for i in range(side.count)]
            self._launch(self.stream(frame), ptx, int(runs), buffers)
        except BaseException as error:  # nothing may be raised into XLA
            message = f"esjax could not launch a kernel: {error}".encode()
            return frame.api[0].create_error(
                _NewError(ctypes.sizeof(_NewError), None, message, _INTERNAL)
            )
        return None

    def _launch(self, stream: c_void_p, ptx: bytes, runs: int, buffers: list[int | None]) -> None:
        """Queues a kernel on the stream's own card, with at least a thread for each run."""
        context, function = c_void_p(), c_void_p()
        self._call("cuStreamGetCtx", stream, byref(context))
        self._call("cuCtxPushCurrent_v2", context)
        try:
            # Each parameter is passed by the address of its value, which is itself an address.
            values = [c_void_p(address) for address in buffers]
            parameters = (c_void_p * len(values))(*map(ctypes.addressof, values))
            grid, block = map(c_uint, (-(-runs // _BLOCK), 1, 1)), map(c_uint, (_BLOCK, 1, 1))
            with self.lock:
                module = self._module(self.modules[context.value], ptx)
                self._call("cuModuleGetFunction", byref(function), module, b"kernel")
                self._call(
                    "cuLaunchKernel", function, *grid, *block, c_uint(0), stream, parameters, None
                )
        finally:
            self._call("cuCtxPopCurrent_v2", byref(context))

    def _module(self, loaded: dict[bytes, c_void_p], ptx: bytes) -> c_void_p:
        """The present card's module of a kernel. Loading one may unload the oldest."""
        if ptx not in loaded:
            if len(loaded) == _MOST_MODULES:
                self._call("cuCtxSynchronize")  # it may still be running
                self._call("cuModuleUnload", loaded.pop(next(iter(loaded))))
            self._call("cuModuleLoadData", byref(module := c_void_p()), ptx)
            loaded[ptx] = module
        return loaded[ptx]

    def _call(self, name: str, *arguments: Any) -> None:
        """Calls a function of the driver, and raises an error unless its status is 0."""
        if status := getattr(self.driver, name)(*arguments):
            self.driver.cuGetErrorName(status, byref(text := c_char_p()))
            raise RuntimeError(f"{name} gave {text.value.decode() if text.value else status}")


def attribute(ptx: str, runs: int) -> str:
    """What the handler needs for a launch: the number of runs in one line, and then the PTX."""
    return f"{runs}\n{ptx}"


class _Driver:
    """NVIDIA's driver, which is opened at the first launch. Compiling needs no card."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_library(), name)


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


@functools.cache
def launcher() -> Launcher:
    """The one launcher of this process, which is registered when it is first needed."""
    made = Launcher(_Driver())
    made.register("CUDA")
    return made
