"""A compiler that turns a loop, written in plain JAX for one run, into one function.

Under `vmap`, XLA runs each operation of a loop's body over the whole batch, and moves the state
through memory in between. A *kernel* instead takes a few runs through the whole loop. Each scalar
of the program becomes a SIMD vector with one *lane* for each of those runs, so the state stays in
registers. A scalar that does not depend on the run is *shared*, and is computed once.

The stages, in order:

    primitive    `scan` and `kernel`, and their rules for `vmap`, `grad` and `jit`
    stablehlo    has JAX lower one run to StableHLO, and reads that into a `Region`
    simplify     inlines calls, hoists what a loop does not change, and drops dead code
    entry        walks over the `batch`, and moves each group of runs in and out
    gpu_entry    does the same for a GPU, where there is one lane and a thread for each run
    interpreter  takes each operation in turn, by a rule in `operations`, `reductions` or `control`
    storage      decides which `arrays` are kept in registers, kept in memory or recomputed
    arithmetic   gives scalars XLA's semantics, with `elementary` for exp, log and tanh
    code         writes LLVM's text
    runtime      compiles that text, and lets XLA call the result; `cuda` does so on a GPU

Any stage may raise `Unsupported`, and plain JAX then runs the loop.
"""

from esjax.kernels.primitive import enabled, kernel, scan

__all__ = ["enabled", "kernel", "scan"]
