import contextlib

import httpx
import pytest

from tests.outbound.conftest import authority, certified, only_loopback, server  # noqa: F401
from tests.support.processes import serve


@pytest.fixture
def start():
    """`start(server, example, **env)` serves an example, and gives a client of it."""
    with contextlib.ExitStack() as stack:

        def start(server, example, **env):
            process = stack.enter_context(serve(server, f"examples.{example}:app", env=env))
            return stack.enter_context(httpx.Client(base_url=process.url, timeout=30))

        yield start
