import os

import jax
import pytest

from jaxreject._jax.xla.cache import _share_of_mappings_used
from tests.effort import cheap_flags, spend_less

jax.config.update("jax_num_cpu_devices", 8)
spend_less()


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do, in full")


def pytest_configure(config):
    """Nearly all of the tests' time is compilation. XLA reads its flags when it is first used."""
    if not config.getoption("optimised") and not hasattr(config, "workerinput"):
        os.environ["XLA_FLAGS"] = cheap_flags()


def pytest_runtest_setup(item):
    if item.get_closest_marker("optimised") and not item.config.getoption("optimised"):
        pytest.skip("needs --optimised")


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """The tests' own jitted functions would otherwise use up Linux's memory mappings."""
    if _share_of_mappings_used() > 0.3:
        jax.clear_caches()


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs the test once with each default float."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
