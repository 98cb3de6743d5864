"""A GPU kernel's outermost function: the same program, with one lane and a thread for each run."""

import math
from collections.abc import Sequence

from esjax.kernels import runtime
from esjax.kernels.arithmetic import Arithmetic
from esjax.kernels.arrays import Buffer, Memory
from esjax.kernels.batch import RULES, Axis, Side, Source, address, in_place, strides
from esjax.kernels.code import INT32, INT64, Value
from esjax.kernels.interpreter import Interpreter
from esjax.kernels.stablehlo import Region, Unsupported, Var

_MOST_LOCAL = 4096  # bytes of a thread's own memory, which the driver sets aside for every thread
_MOST_ENTRIES = 2**16  # that an operation in a loop may go through, all in one thread
_MOST_BUFFERS = 512  # a launch takes 4 KB of parameters


class _ThreadCode(Arithmetic):
    """Small arrays are in the thread's own memory, where LLVM can make registers of them."""

    local = 0  # bytes so far

    def reserve(self, size: int, is_hot: bool) -> str:
        """The address of new bytes: on the thread's stack if hot and they fit, else in scratch."""
        if not is_hot or self.local + size > _MOST_LOCAL:
            return super().reserve(size, is_hot)
        self.local += size
        array, pointer = f"%{self.name()}", f"%{self.name()}"
        self.prologue.append(f"{array} = alloca [{size} x i8], align 8")
        self.prologue.append(f"{pointer} = bitcast [{size} x i8]* {array} to i8*")
        return pointer

    def c_library(self, function: str, *xs: Value) -> Value:
        raise Unsupported(f"a GPU has no C library for {function}")


def write(program: Region, batch: Sequence[Axis]) -> Source:
    """The function `kernel`, with a parameter for each of XLA's buffers.

    It takes a grid of at least as many threads as there are runs.
    """
    code, runs = _ThreadCode(), math.prod(axis.length for axis in batch)
    kernel, tables = Interpreter(code, 1, 1, set(), RULES), in_place(program, batch)
    kernel.most_entries, kernel.saves_registers = _MOST_ENTRIES, True
    if runs >= 2**31 or len(program.parameters) + len(program.results) >= _MOST_BUFFERS:
        raise Unsupported("it has too many runs or arrays for one launch")
    with code.at(code.prologue):
        # These are CUDA's blockIdx.x, blockDim.x and threadIdx.x.
        block, width, place = (
            Value(code.emit(code.call(f"llvm.nvvm.read.ptx.sreg.{name}.x", "i32")), INT32)
            for name in ("ctaid", "ntid", "tid")
        )
        thread = code.apply("add", code.apply("multiply", block, width), place)
        scratch = code.bookmark()  # filled in below, once the bytes of each thread are known

    def one_run() -> list[Value]:
        digits: list[Value] = []  # the thread's index along each axis of the batch
        rest = thread
        for axis in reversed(batch):
            digits.insert(0, code.apply("remainder", rest, axis.length))
            rest = code.apply("divide", rest, axis.length)

        def array(side: Side, place: int, var: Var) -> Memory:
            pointer = address(
                code, f"%{side}.{place}", var, strides(batch, side, place, var), digits
            )
            return Memory(
                code, var.shape, var.dtype, Buffer(pointer, is_writable=side == "results")
            )

        results = [array("results", place, var) for place, var in enumerate(program.results)]
        arguments = [
            Memory(code, var.shape, var.dtype, results[tables[number]].buffer)
            if number in tables
            else array("arguments", number, var)
            for number, var in enumerate(program.parameters)
        ]
        # Threads that share a result all write the same numbers to it.
        kernel.assign(results, kernel.run(program, arguments))
        return []

    code.when(code.compare("LT", thread, runs), one_run, [])
    with code.at(scratch):
        offset = code.apply("multiply", code.convert(thread, INT64), code.scratch)
        code.do(f"%scratch = getelementptr i8, i8* %results.{len(program.results)}, {offset}")
    # Knowing that nothing writes to an argument, LLVM reads it through the read-only cache.
    parameters = [
        *(f"i8* noalias readonly %arguments.{i}" for i in range(len(program.parameters))),
        *(f"i8* noalias %results.{i}" for i in range(len(program.results) + 1)),
    ]
    text = code.text(f"ptx_kernel void @kernel({', '.join(parameters)})")
    return Source(text, max(runs * code.scratch, 1), tables)


def ptx(text: str) -> str:
    """A kernel as PTX for the T4. The driver of that card, or of any later one, assembles it."""
    machine, module = runtime.parsed(text, "nvptx64-nvidia-cuda", "sm_75", "")
    # The assembler would unroll the loops that were left as loops, and run out of registers.
    head = ".address_size 64\n"
    return machine.emit_assembly(module).replace(head, f'{head}.pragma "nounroll";\n', 1)
