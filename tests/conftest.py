"""Tests run in float64, with no implicit rank promotion, on four CPU devices."""

import gc
import os

import jax
import pytest

from jaxrcs._execute import staged
from jaxrcs._run import plan
from problems import _data

# The suite's time goes into compiling small programs, so have XLA skip its optimisations.
FLAGS = " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
FLAGS += "".join(f" --{k}={v}".replace("False", "false") for k, v in staged.OPTIONS.items())
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # for the processes that tests start, too
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)  # or the collector keeps walking JAX's growing caches
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)


@pytest.fixture
def real_data():
    if _data.folder() is None:
        pytest.skip(_data.NO_DATA)
    return _data


@pytest.fixture
def as_if_large(monkeypatch):
    """Every problem keeps its own dtype, as one with a large matrix does."""
    monkeypatch.setattr(plan, "_MOST_WIDENED", 0)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    jax.clear_caches()  # now, so that they are not cleared for want of room during the test
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def builds(compilations, monkeypatch):
    """The same, and by one for each of the solver's programs that is traced."""
    trace = staged.Staged.__init__
    monkeypatch.setattr(staged.Staged, "__init__", lambda *a: compilations.append(a) or trace(*a))
    return compilations
