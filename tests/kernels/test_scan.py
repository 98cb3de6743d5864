"""`esjax.scan` under JAX's transformations, its way out, and the life of its kernels."""

import gc
import mmap
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import esjax
from esjax.kernels import entry, runtime, stablehlo
from esjax.kernels.batch import Axis
from esjax.kernels.simplify import simplify
from tests.kernels.random_loops import fallbacks

FIRST, INPUTS = np.arange(12, dtype=np.float32), np.arange(30, dtype=np.float32) / 4


def decay(scan, first, rate=0.5):
    return scan(lambda x, y: (x * rate + y, x), first, INPUTS)


def assert_as_lax(transformed, *arguments):
    found, wanted = (transformed(scan)(*arguments) for scan in (esjax.scan, lax.scan))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-6, strict=True), found, wanted)


def is_kernel(function, *arguments):
    return runtime.TARGET in jax.jit(function).lower(*arguments).as_text()


def test_it_runs_outside_jit_on_python_numbers_and_with_no_steps():
    assert esjax.scan(lambda x, _: (x + 1, None), 0, length=40) == (40, None)
    assert_as_lax(lambda scan: lambda: scan(lambda x, y: (x + y, x), 1.0, jnp.zeros(0)))
    assert_as_lax(lambda scan: jax.vmap(lambda x: decay(scan, x)), FIRST)
    assert_as_lax(lambda scan: jax.vmap(lambda x: decay(scan, x)), FIRST[:0])


def test_a_single_run_updates_its_table_in_place():
    def counted(scan):
        return lambda table: scan(lambda x, i: (x.at[i].add(1), x[0]), table, jnp.arange(99) % 7)

    assert_as_lax(counted, table := jnp.zeros(500))
    assert not table.any()
    assert "output_operand_alias" in jax.jit(counted(esjax.scan)).lower(table).as_text().replace(
        "output_operand_aliases = []", ""
    )


def test_what_all_runs_share_has_no_batch_axis():
    def counted(scan):
        return jax.vmap(
            lambda x: scan(lambda c, _: ((c[0] + 1, c[1] * 2), None), (0, x), length=9)[0],
            out_axes=(None, 0),
        )

    assert_as_lax(counted, FIRST)


def test_derivatives_are_those_of_lax_scan():
    def loss(scan):
        return lambda rate: jax.vmap(lambda x: decay(scan, x, rate)[0])(FIRST).sum()

    with fallbacks() as reasons:
        assert_as_lax(lambda scan: jax.jit(jax.grad(loss(scan))), 0.5)
    assert "differentiated" in reasons[0]
    assert_as_lax(lambda scan: jax.hessian(jax.checkpoint(loss(scan))), 0.5)


@pytest.mark.parametrize("kind", ["manual", "auto", "explicit"])
def test_a_sharded_batch(kind):
    mesh = jax.make_mesh(
        (3,), ("runs",), (AxisType.Explicit if kind == "explicit" else AxisType.Auto,)
    )
    first = jax.device_put(FIRST, NamedSharding(mesh, PartitionSpec("runs")))

    def sharded(scan):
        batch = jax.vmap(lambda x: decay(scan, x))
        specs = dict.fromkeys(("in_specs", "out_specs"), PartitionSpec("runs"))
        return jax.jit(jax.shard_map(batch, mesh=mesh, **specs) if kind == "manual" else batch)

    assert_as_lax(sharded, first)
    if kind != "explicit":
        text = sharded(esjax.scan).lower(first).compile().as_text()
        assert runtime.TARGET in text
        assert "all-gather" not in text


def test_a_loop_around_a_batch_of_loops_leaves_them_their_lanes():
    def generations(scan):
        return lambda x: scan(
            lambda x, _: (jax.vmap(lambda x: decay(scan, x)[0])(x) / 9, None), x, length=20
        )

    with fallbacks() as reasons:
        assert_as_lax(lambda scan: jax.jit(generations(scan)), FIRST)
    assert len(reasons) == 1
    assert is_kernel(generations(esjax.scan), FIRST)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: jnp.fft.fft(x).real, "complex"),
        (lambda x: jnp.convolve(x, x, "same"), "convolution"),
        (lambda x: jnp.float32(jnp.bfloat16(x)), "bf16"),
        (lambda x: jnp.linalg.cholesky(jnp.diag(1 + x * x))[0], "calls"),
        (lambda x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"), "calls"),
        (lambda x: x + jnp.sin(x[0] + jnp.arange(1e6)).max(), "entries"),
        (lambda x: lax.pmean(x, "runs"), "named axis"),
    ],
)
def test_what_cannot_be_a_kernel_runs_plainly_and_says_why(change, reason):
    def batch(scan):
        run = jax.vmap(
            lambda x: scan(lambda x, _: (change(x) / 9, x), x, length=9), axis_name="runs"
        )
        return jax.jit(run)

    with fallbacks() as reasons:
        assert_as_lax(batch, FIRST.reshape(3, 4))
    assert reason in reasons[0]


def test_one_setting_turns_kernels_off(monkeypatch):
    assert is_kernel(lambda x: decay(esjax.scan, x), 1.0)
    monkeypatch.setenv("ESJAX_KERNELS", "0")
    assert not is_kernel(lambda x: decay(esjax.scan, x), 1.0)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_exported_program_holds_no_kernel(platform):
    function = jax.jit(jax.vmap(lambda x: decay(esjax.scan, x)))
    assert (
        runtime.TARGET not in jax.export.export(function, platforms=[platform])(FIRST).mlir_module()
    )


def test_a_kernel_that_was_unloaded_comes_back_with_its_program():
    function = jax.jit(lambda x: decay(esjax.scan, x, 0.25))
    wanted, loaded = jax.block_until_ready(function(1.0)), runtime.loaded()
    for number in range(len(loaded.slots)):
        text = f"@x = global i32 {number}\ndefine void @kernel() {{ ret void }}"
        runtime.compile_kernel(text)
    gc.collect()
    before = [slot.digest for slot in loaded.slots]
    jax.tree.map(np.testing.assert_array_equal, function(1.0), wanted)
    assert sum(slot.digest != old for slot, old in zip(loaded.slots, before)) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it maps memory that is not reserved")
def test_kernels_load_into_an_address_space_full_of_holes():
    def mapped(size):
        return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE, prot=0)

    text = """@x = private constant i32 {}
define i32* @kernel() {{ {} ret i32* @x }}"""
    filler = "store volatile i32 0, i32* inttoptr (i64 64 to i32*)\n" * 3000
    kept, loaded = [], runtime.loaded()
    for number in range(12):
        pages = [mapped(4096) for _ in range(50)]
        kept += [mapped(2**32), *(mapped(8192) for _ in range(100)), *pages[::2]]
        del pages
        digest = int.from_bytes(runtime.compile_kernel(text.format(number, filler))[:8], "little")
        (address,) = (slot.function for slot in loaded.slots if slot.digest == digest)
        assert address


def test_another_process_takes_the_program_and_its_kernel_from_the_cache(tmp_path):
    script = f"""
import jax, esjax
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: esjax.scan(lambda x, _: (3 * x + 1, None), x, length=10)[0])(0))"""

    def run():
        done = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        )
        assert int(done.stdout) == (3**10 - 1) // 2
        return {path.name: path.stat().st_size for path in tmp_path.iterdir()}

    first = run()
    (kernel,) = tmp_path.glob("kernel-*")
    kernel.write_bytes(kernel.read_bytes()[:100])
    assert run() == first


@pytest.mark.parametrize(
    ("triple", "cpu", "vector_bytes", "machine"),
    [
        ("aarch64-unknown-linux-gnu", "generic", 16, 183),
        ("x86_64-unknown-linux-gnu", "haswell", 32, 62),
    ],
)
def test_code_is_made_for_other_processors(triple, cpu, vector_bytes, machine):
    def run(table, key):
        def step(table, key):
            row = jax.random.randint(key, (), 0, 50)
            return table.at[row, table[row].argmin()].add(jnp.exp(table[row, 0])), None

        return [lax.scan(step, table, jax.random.split(key, 20))[0]]

    shapes = jax.ShapeDtypeStruct((50, 9), "float32"), jax.ShapeDtypeStruct((2,), "uint32")
    program = simplify(stablehlo.read(run, shapes))
    source = entry.write(program, [Axis(20, (True, True), (True,))], vector_bytes)
    code = runtime.object_code(source.text, triple, cpu, "")
    assert int.from_bytes(code[18:20], "little") == machine  # ELF's number for the architecture
