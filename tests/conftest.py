import contextlib

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: (
        event.endswith("backend_compile_duration") and _compilations.append(event)
    )
)


@pytest.fixture
def compilations():
    """A context manager that yields a function telling how many compilations it has seen."""

    @contextlib.contextmanager
    def counting():
        before = len(_compilations)
        yield lambda: len(_compilations) - before

    return counting


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Every compiled kernel holds memory maps, of which a process may have only so many.
    yield
    jax.clear_caches()
