"""The pytest plugin. It lies outside the package, so that an unused plugin imports none of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from resilience_kit import Guard, Kit
    from resilience_kit.testing import Sandbox


@pytest.fixture
def kit_sandbox() -> Iterator[Callable[..., Sandbox]]:
    """`kit_sandbox(kit)` enters a `resilience_kit.testing.Sandbox` until the test ends."""
    from resilience_kit.testing import Sandbox

    with ExitStack() as stack:

        def enter(kit: Kit, *guards: Guard) -> Sandbox:
            return stack.enter_context(Sandbox(kit, *guards))

        yield enter
