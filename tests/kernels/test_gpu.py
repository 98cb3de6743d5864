"""No GPU is needed: a stand-in for its driver checks each call, and runs the threads in turn."""

import ctypes
import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import esjax
from esjax import kernels
from esjax.arrays import devices, memory
from esjax.kernels import cuda, gpu_entry, primitive, runtime
from tests.kernels.random_loops import check, fallbacks
from tests.systems import KEY, ROOT, assert_same, poisson

STREAM, CONTEXT = 0x5000, 0x7000


class Driver:
    """The driver's functions, with the arguments of cuda.h. A module runs on this processor."""

    def __init__(self):
        self.sources, self.linker = {}, runtime.loaded().linker
        self.modules, self.contexts, self.launches, self.status = {}, [], [], 0

    def cuStreamGetCtx(self, stream, context):
        assert stream.value == STREAM
        context._obj.value = CONTEXT

    def cuCtxPushCurrent_v2(self, context):
        self.contexts.append(context.value)

    def cuCtxPopCurrent_v2(self, context):
        context._obj.value = self.contexts.pop()

    def cuModuleLoadData(self, module, ptx):
        assert self.contexts[-1] == CONTEXT
        assert b".target sm_75" in ptx
        text = self.sources[ptx.decode()].replace("ptx_kernel ", "")
        text = re.sub(r"declare i32 @llvm.nvvm.*\.(\w+)\.x\(\)", r"@\1 = global i32 0", text)
        text = re.sub(r"call i32 @llvm.nvvm.*\.(\w+)\.x\(\)", r"load i32, i32* @\1", text)
        library = llvm.JITLibraryBuilder().add_current_process()
        library.add_object_img(runtime.object_code(text, *runtime.processor()))
        for name in ("kernel", "ctaid", "ntid", "tid"):
            library.export_symbol(name)
        number = module._obj.value = 1 + len(self.modules)
        count = len(re.findall(rb"\.param .* kernel_param_\d+,?\n", ptx))
        self.modules[number] = library.link(self.linker, f"module {number}"), count

    def cuModuleGetFunction(self, function, module, name):
        assert name == b"kernel"
        function._obj.value = module.value

    def cuLaunchKernel(self, function, *rest):
        *sizes, stream, parameters, extra = rest
        blocks, *one_row, width, tall, deep, shared = (x.value for x in sizes)
        library, count = self.modules[function.value]
        assert (*one_row, tall, deep, shared, extra) == (1, 1, 1, 1, 0, None)
        assert (stream.value, self.contexts[-1], len(parameters)) == (STREAM, CONTEXT, count)
        assert 0 < width <= 1024
        run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(library["kernel"])
        addresses = [ctypes.c_void_p.from_address(x).value for x in parameters]
        block, size, thread = (
            ctypes.c_int.from_address(library[x]) for x in ("ctaid", "ntid", "tid")
        )
        for number in reversed(range(blocks * width * (self.status == 0))):
            (block.value, thread.value), size.value = divmod(number, width), width
            run(*addresses)
        self.launches.append(blocks * width)
        return self.status

    def cuCtxSynchronize(self):
        self.launches.append("wait")

    def cuModuleUnload(self, module):
        assert self.launches[-1] == "wait"
        self.modules[module.value] = None

    def cuGetErrorName(self, status, text):
        text._obj.value = self.name = b"CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"


@pytest.fixture(scope="module")
def launcher():
    made = cuda.Launcher(Driver())
    made.register("cpu")
    return made


@pytest.fixture
def driver(launcher, monkeypatch):
    """Makes the CPU take its kernels as a GPU would."""
    call, to_ptx = primitive._call, gpu_entry.ptx

    def ptx(text):
        launcher.driver.sources[made := to_ptx(text)] = text
        return made

    monkeypatch.setenv("ESJAX_KERNELS", "gpu")
    monkeypatch.setattr(primitive, "_call", lambda _, *given: call("gpu", *given))
    monkeypatch.setattr(gpu_entry, "ptx", ptx)
    monkeypatch.setattr(launcher, "stream", lambda frame: ctypes.c_void_p(STREAM))
    launcher.driver.launches.clear()
    with jax.default_device(jax.devices()[0]), memory.grant(10**9 + 9):  # so all is traced afresh
        yield launcher.driver
    assert not launcher.driver.contexts


def doubled(factor=2):
    return jax.jit(jax.vmap(kernels.kernel(lambda x: factor * x)))(jnp.arange(70))


@pytest.mark.parametrize("seed", [0, 3, 5, 6, 10])  # none draws a C function, which a GPU lacks
def test_a_random_loop(seed, driver):
    assert not check(seed)
    assert driver.launches


def test_a_generation_of_all_seeds_is_one_launch_with_the_cpus_result(driver, monkeypatch):
    def search():
        learner = esjax.CrossEntropy(population=40, elite_fraction=[0.1, 0.3], horizon=50)
        return esjax.train(poisson(), learner, KEY, steps=1, num_seeds=3, curve_points=0).state.mean

    with devices.force_vectorized(True), fallbacks() as reasons:
        found = search()
    # One launch makes the searches' first states. The other has the 240 runs, in whole blocks.
    assert (driver.launches, reasons) == ([64, 256], [])
    monkeypatch.undo()
    with memory.grant(10**9 + 10):
        np.testing.assert_allclose(found, search(), rtol=1e-4, atol=1e-4)


def test_tables_are_updated_in_place_as_on_the_cpu(driver, monkeypatch):
    def learned():
        return esjax.train(
            poisson(), esjax.QLearning(), KEY, steps=2000, num_seeds=3, curve_points=0
        ).state

    found = learned()
    assert driver.launches
    monkeypatch.undo()
    with memory.grant(10**9 + 11):
        assert_same(found, learned())


def test_a_failed_call_is_an_error_that_names_it(driver, monkeypatch):
    monkeypatch.setattr(driver, "status", 701)
    with pytest.raises(Exception, match="cuLaunchKernel gave CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"):
        doubled().block_until_ready()


def test_xla_is_asked_for_its_stream(driver, launcher, monkeypatch):
    monkeypatch.delattr(launcher, "stream")
    with pytest.raises(Exception, match="XLA gave no CUDA stream"):  # a CPU has none
        doubled().block_until_ready()


def test_the_oldest_module_is_unloaded_once_the_card_is_idle(driver, launcher, monkeypatch):
    np.testing.assert_array_equal(doubled(3), 3 * np.arange(70))
    monkeypatch.setattr(cuda, "_MOST_MODULES", len(launcher.modules[CONTEXT]))
    np.testing.assert_array_equal(doubled(5), 5 * np.arange(70))
    assert driver.launches == [128, "wait", 128]
    assert len(launcher.modules[CONTEXT]) == cuda._MOST_MODULES


def test_a_gpu_takes_the_plain_path_unless_it_is_told_otherwise(monkeypatch, tmp_path):
    def lowered():
        run = jax.jit(jax.vmap(lambda x: esjax.scan(lambda x, _: (jnp.exp(-x), x), x, length=99)))
        return run.trace(jnp.ones(9)).lower(lowering_platforms=("cuda",)).as_text()

    assert cuda.TARGET not in lowered()
    monkeypatch.setenv("ESJAX_KERNELS", "gpu")
    made, to_ptx = [], gpu_entry.ptx
    monkeypatch.setattr(gpu_entry, "ptx", lambda text: made.append(to_ptx(text)) or made[-1])
    assert cuda.TARGET in lowered()
    if shutil.which("ptxas"):
        (tmp_path / "kernel.ptx").write_text(made[0])
        subprocess.run(["ptxas", "-arch=sm_90", "kernel.ptx"], cwd=tmp_path, check=True)


def test_the_check_of_a_gpu_needs_none_of_the_libraries_for_files():
    script = f"""
import runpy, sys
sys.modules.update(dict.fromkeys(["pint", "tomli_w", "filelock", "charset_normalizer"]))
parts = runpy.run_path({str(ROOT / "experiments/gpu_parts.py")!r})
print(len(parts["learned"](parts["SMALL"](), parts["esjax"].QLearning(), 1000)))"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "8\n", done.stderr
