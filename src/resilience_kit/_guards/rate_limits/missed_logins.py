"""Notices a lockout that runs after the app's login, and so never sees a wrong password.

Such a limit has a function of the user's, which for all we know needs the login to have run. So it
cannot simply be moved.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from resilience_kit._base.warnings import Warnings
from resilience_kit._guards.binding import Binding
from resilience_kit._guards.incoming import Incoming
from resilience_kit._guards.rule import Phase, Rule
from resilience_kit._guards.visit import Outcome, Visit

_FAILED_LOGINS = (401, 403)

_NOT_COUNTED = (
    "A limit with count_if missed a failed login, because it runs after the app's login. Nobody "
    "will be locked out. To have it run before the login, give it needs_body=True."
)


class MissedLoginCheck(Rule):
    """Runs before the login. The limit adds itself to `visit.taken` if it is reached."""

    phase = Phase.EARLY

    def __init__(self, limit: Rule, count_if: Callable[[int], bool]) -> None:
        super().__init__(limit.guard_class, limit.coverage)
        self._limit, self._count_if = limit, count_if

    def admit(self, request: Incoming, binding: Binding, visit: Visit) -> None:
        visit.watchers.append(_Watch(self, visit.taken, request.settings.warnings))

    def has_missed(self, status: int | None, taken: set[object]) -> bool:
        if status not in _FAILED_LOGINS or self._limit in taken:
            return False
        with contextlib.suppress(Exception):  # The limit logs a function that fails.
            # A limit that counts successes too is a quota, which strangers should not spend.
            return self._count_if(status) and not self._count_if(200)
        return False


class _Watch:
    def __init__(self, check: MissedLoginCheck, taken: set[object], warnings: Warnings) -> None:
        self._check, self._taken, self._warnings = check, taken, warnings

    def wants_body(self, outcome: Outcome) -> None:
        return None

    def settle(self, outcome: Outcome) -> None:
        if self._check.has_missed(outcome.status, self._taken):
            self._warnings.once(_NOT_COUNTED)
