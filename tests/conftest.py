import contextlib
import gc
import os
from pathlib import Path

# Two workers share two cores, on which the threads of BLAS would only wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import matplotlib.pyplot as plt
import pytest

# The tests spend their time compiling, so they ask for the quickest compiler, not the best code.
_FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _FLAGS += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
plt.switch_backend("Agg")

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: (
        event.endswith("backend_compile_duration") and _compilations.append(event)
    )
)


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture
def compilations():
    """A context manager that yields a function telling how many compilations it has seen."""

    @contextlib.contextmanager
    def counting():
        before = len(_compilations)
        yield lambda: len(_compilations) - before

    return counting


@pytest.fixture(autouse=True)
def _close_figures():
    # Left open, they would make pyplot warn in whichever test came to draw the twenty-first.
    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Every compiled kernel holds memory maps, of which a process may have only so many.
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
