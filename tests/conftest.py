import gc
import os

import hypothesis
import jax
import pytest

from esjax.arrays import identity

# Half of the suite's time would go to XLA's compiler, although the hot loops are kernels, which do
# not pass through it. These flags stop it optimising. `make slow` goes without them.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # later ones lack this older and quicker code generator
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# JAX's caches hold millions of objects, which make a collection slow.
gc.set_threshold(100_000, 20, 100)
# Three devices, so that most batches do not divide evenly.
jax.config.update("jax_num_cpu_devices", 3)
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    suppress_health_check=list(hypothesis.HealthCheck),
    deadline=None,
    database=None,
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """One cache for the workers and the commands that they start, and not the user's own."""
    base = tmp_path_factory.getbasetemp()
    home = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = str(home)
    jax.config.update("jax_compilation_cache_dir", str(home / "esjax"))


@pytest.fixture(scope="module", autouse=True)
def _frozen_heap():
    """Hides what earlier modules left in JAX's caches from later collections."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def compiled():
    """The names of the programs that are compiled during the test."""
    identity._remembered.clear()  # or earlier tests could cause programs to be dropped in this one
    names = []

    def listen(event, seconds, fun_name=""):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
