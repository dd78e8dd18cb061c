import functools

import pytest
from hypothesis import HealthCheck, settings

from resilience_kit.testing import FakeClock
from tests.support import apps

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(  # For `--hypothesis-profile=long`.
    "long", settings.get_profile("quick"), derandomize=False, max_examples=50_000
)
settings.load_profile("quick")


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture(params=apps.ADAPTERS)
def adapter(request):
    return request.param


@pytest.fixture
def build(adapter):
    """`build(kit, handler)` gives a client of that handler behind the kit, in each adapter."""
    return functools.partial(apps.build, adapter)
