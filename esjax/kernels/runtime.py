"""Compiles a kernel's text to machine code, and lets XLA call that through `jax.ffi`.

The machine code travels in XLA's program, as a constant that starts with its digest. So a program
from the compile cache or from another host brings its kernels along. XLA calls one dispatcher for
them all, which looks the digest up among the loaded kernels and has Python load it if it is not
there. Only the latest `_SLOTS` stay loaded.
"""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import threading
from pathlib import Path
from typing import Any

import jax
import llvmlite
import llvmlite.binding as llvm

TARGET = "esjax_kernel"

_SLOTS = 128
_DIGEST = 8  # bytes, of a digest and of the length that follows it
_HEADER = 2 * _DIGEST  # bytes before the machine code

# The structures are those of xla/ffi/api/c_api.h in jaxlib, read as arrays of 8-byte words. In an
# `XLA_FFI_CallFrame`, word 1 is the extension, 9 the list of arguments and 14 that of results.
_DISPATCHER = """
%slot = type {{ i64, i64, void (i8***, i8***)* }}  ; digest, calls in progress, function
@failure = private constant [30 x i8] c"esjax could not load a kernel\\00"

define i8* @dispatch(i8** %frame) {{
start:
  %extension.at = getelementptr i8*, i8** %frame, i64 1
  %extension = load i8*, i8** %extension.at
  %is.query = icmp ne i8* %extension, null
  br i1 %is.query, label %query, label %call

query:  ; XLA asks for the version of the interface that we use, which is 0.1
  %metadata.byte = getelementptr i8, i8* %extension, i64 24
  %metadata.at = bitcast i8* %metadata.byte to i32**
  %metadata = load i32*, i32** %metadata.at
  %major = getelementptr i32, i32* %metadata, i64 6
  %minor = getelementptr i32, i32* %metadata, i64 7
  %traits = getelementptr i32, i32* %metadata, i64 8
  store i32 0, i32* %major
  store i32 1, i32* %minor
  store i32 0, i32* %traits
  ret i8* null

call:  ; the first argument is the machine code
  %lists = bitcast i8** %frame to i8****
  %all.at = getelementptr i8***, i8**** %lists, i64 9
  %all = load i8***, i8**** %all.at
  %arguments = getelementptr i8**, i8*** %all, i64 1
  %results.at = getelementptr i8***, i8**** %lists, i64 14
  %results = load i8***, i8**** %results.at
  %code.buffer = load i8**, i8*** %all
  %code.at = getelementptr i8*, i8** %code.buffer, i64 3
  %code = load i8*, i8** %code.at
  %header = bitcast i8* %code to i64*
  %digest = load i64, i64* %header, align 1
  br label %search

search:
  %i = phi i64 [0, %call], [%next, %miss], [0, %release], [0, %load]
  %slots = inttoptr i64 {slots} to %slot*
  %key = getelementptr %slot, %slot* %slots, i64 %i, i32 0
  %busy = getelementptr %slot, %slot* %slots, i64 %i, i32 1
  %function.at = getelementptr %slot, %slot* %slots, i64 %i, i32 2
  %seen = load atomic i64, i64* %key seq_cst, align 8
  %is.match = icmp eq i64 %seen, %digest
  br i1 %is.match, label %claim, label %miss

claim:  ; mark the slot as busy, and then see that it was not given away meanwhile
  atomicrmw add i64* %busy, i64 1 seq_cst
  %seen.again = load atomic i64, i64* %key seq_cst, align 8
  %is.ours = icmp eq i64 %seen.again, %digest
  br i1 %is.ours, label %run, label %release

run:
  %function = load void (i8***, i8***)*, void (i8***, i8***)** %function.at
  call void %function(i8*** %arguments, i8*** %results)
  atomicrmw sub i64* %busy, i64 1 seq_cst
  ret i8* null

release:
  atomicrmw sub i64* %busy, i64 1 seq_cst
  br label %search

miss:
  %next = add i64 %i, 1
  %has.more = icmp ult i64 %next, {count}
  br i1 %has.more, label %search, label %load

load:
  %loader = inttoptr i64 {loader} to i32 (i8*)*
  %status = call i32 %loader(i8* %code)
  %is.loaded = icmp eq i32 %status, 1
  br i1 %is.loaded, label %search, label %fail

fail:  ; word 2 of the frame is the API, and word 6 of that is `XLA_FFI_Error_Create`
  %api.at = getelementptr i8***, i8**** %lists, i64 2
  %api = load i8***, i8**** %api.at
  %create.at = getelementptr i8**, i8*** %api, i64 6
  %create.word = load i8**, i8*** %create.at
  %create = bitcast i8** %create.word to i8* ({{ i64, i8*, [30 x i8]*, i32 }}*)*
  %error = alloca {{ i64, i8*, [30 x i8]*, i32 }}
  store {{ i64, i8*, [30 x i8]*, i32 }} {{ i64 28, i8* null, [30 x i8]* @failure, i32 13 }},
      {{ i64, i8*, [30 x i8]*, i32 }}* %error
  %result = call i8* %create({{ i64, i8*, [30 x i8]*, i32 }}* %error)
  ret i8* %result
}}"""


class _Slot(ctypes.Structure):
    _fields_ = (
        ("digest", ctypes.c_uint64),
        ("busy", ctypes.c_uint64),
        ("function", ctypes.c_void_p),
    )


@functools.cache
def processor() -> tuple[str, str, str]:
    """LLVM's names for this machine's platform, its processor, and that processor's features."""
    features = llvm.get_host_cpu_features().flatten()
    # Otherwise LLVM reads a table lane by lane on most processors, which takes more instructions.
    features += ",+fast-gather" if "+avx2" in features else ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def vector_bytes() -> int:
    """The width of this processor's SIMD registers."""
    features = processor()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


def parsed(
    text: str, triple: str, cpu: str, features: str
) -> tuple[llvm.TargetMachine, llvm.ModuleRef]:
    """LLVM's code generator for a processor, and the module of this text."""
    _initialize()
    target = llvm.Target.from_triple(triple)
    machine = target.create_target_machine(cpu, features, reloc="pic", codemodel="small")
    # A context of its own frees the module's constants with it.
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = triple, str(machine.target_data)
    return machine, module


def object_code(text: str, triple: str, cpu: str, features: str) -> bytes:
    """The machine code of a module, for any processor that LLVM knows.

    LLVM's optimiser is not run. It would double the wait, and the earlier stages leave it little.
    """
    machine, module = parsed(text, triple, cpu, features)
    return machine.emit_object(module)


def compile_kernel(text: str) -> bytes:
    """Loads a kernel, and gives it as XLA's program holds it: digest, length and machine code."""
    packed = _packed(text)
    loaded().load(packed)
    return packed


@functools.lru_cache(16)
def _packed(text: str) -> bytes:
    """Compiles a text, or reads the result from JAX's compilation cache if that is a folder."""
    name = hashlib.sha256(repr((text, processor(), llvmlite.__version__)).encode()).hexdigest()
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_cached = folder and jax.config.values["jax_enable_compilation_cache"]
    file = Path(folder, f"kernel-{name}") if is_cached and os.access(folder, os.W_OK) else None
    packed = file.read_bytes() if file and file.exists() else b""
    if packed[:_DIGEST] != _digest(packed[_HEADER:]):  # it is missing or damaged
        code = object_code(text, *processor())
        packed = _digest(code) + len(code).to_bytes(_DIGEST, "little") + code
        if file:
            with contextlib.suppress(OSError):  # a file that is cut short fails the test above
                file.write_bytes(packed)
    return packed


class _Loaded:
    """The kernels that are in memory, and the dispatcher that finds them."""

    def __init__(self) -> None:
        _initialize()
        # LLVM's older linker may put a kernel's constants out of its reach, and then aborts.
        self.linker = llvm.create_lljit_compiler(use_jit_link=True)
        self.slots = (_Slot * _SLOTS)()
        self.libraries: list[Any] = [None] * _SLOTS  # a library is unloaded once it is dropped
        self.names = map(str, itertools.count())
        self.turns, self.lock = itertools.count(), threading.Lock()
        self.loader = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p)(self._load_from)
        loader = ctypes.cast(self.loader, ctypes.c_void_p).value
        text = _DISPATCHER.format(slots=ctypes.addressof(self.slots), count=_SLOTS, loader=loader)
        self.dispatcher = self._link(object_code(text, *processor()), "dispatch")
        handler = jax.ffi.pycapsule(ctypes.c_void_p(self.dispatcher["dispatch"]))
        jax.ffi.register_ffi_target(TARGET, handler, platform="cpu")

    def load(self, packed: bytes) -> None:
        """Loads a kernel unless it is loaded, in place of the oldest that is not running."""
        digest = int.from_bytes(packed[:_DIGEST], "little")
        with self.lock:
            if any(slot.digest == digest for slot in self.slots):
                return
            library = self._link(packed[_HEADER:], "kernel")
            while True:
                place = next(self.turns) % _SLOTS
                slot = self.slots[place]
                # Hide the slot first, so that no call can begin after the test.
                old_digest, slot.digest = slot.digest, 0
                if not slot.busy:
                    break
                slot.digest = old_digest
            self.libraries[place], slot.function = library, library["kernel"]
            slot.digest = digest

    def _load_from(self, address: int) -> int:
        """The dispatcher calls this with a packed kernel that it lacks. It gives 1 on success."""
        length = int.from_bytes(ctypes.string_at(address + _DIGEST, _DIGEST), "little")
        try:
            self.load(ctypes.string_at(address, _HEADER + length))
        except RuntimeError:
            return 0
        return 1

    def _link(self, code: bytes, function: str) -> Any:
        """Makes machine code callable. The result gives the function's address by its name."""
        library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        return library.export_symbol(function).link(self.linker, next(self.names))


_loaded: list[_Loaded] = []
_starting = threading.Lock()


def loaded() -> _Loaded:
    """The one table of this process, which is made when it is first needed."""
    with _starting:
        if not _loaded:
            _loaded.append(_Loaded())
    return _loaded[0]


@functools.cache
def _initialize() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def _digest(code: bytes) -> bytes:
    return hashlib.sha256(code).digest()[:_DIGEST]
