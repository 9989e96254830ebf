import gc

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects and few cycles.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--like-gpu", action="store_true", help="add terms in a new order each time")


@pytest.fixture(autouse=True, scope="session")
def like_gpu(request):
    """A GPU's scatters take their terms in any order. For subnormal numbers, see `.ci/run`."""
    plain = jax.lax.scatter_add

    def shuffled(sums, indices, terms, numbers, **options):
        if indices.ndim != 2 or 0 in numbers.update_window_dims:
            return plain(sums, indices, terms, numbers, **options)
        keys = jax.lax.rng_uniform(jnp.float32(0), jnp.float32(1), indices.shape[:1])
        order = jnp.argsort(keys)
        return plain(
            sums, jnp.asarray(indices)[order], jnp.asarray(terms)[order], numbers, **options
        )

    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--like-gpu"):
            patch.setattr(jax.lax, "scatter_add", shuffled)
        yield


@pytest.fixture(autouse=True)
def iterative(request, monkeypatch):
    """A case of that name iterates, though it is small enough that a default would factorise."""
    if "iterative" in request.node.name.partition("[")[2]:
        monkeypatch.setattr("jaxfem.linalg.defaults._factorising_pays", lambda *_: False)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles."""
    events = []

    def listen(name, duration, **details):
        if name.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
