"""One request, as far as rules may know it: what they share while it lasts, and how it ended."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from resilience_kit._base.flow import Flow, Pending, then
from resilience_kit._http.messages import Response

from .binding import Binding
from .quotas import Quota

# These redirects ask the client to send the very same request again, to another URL.
ASKS_AGAIN = (307, 308)


class Replay(Exception):
    """Raised by a rule that answers a request with a saved response."""

    def __init__(self, response: Response) -> None:
        self.response = response


class Outcome:
    """What became of a request."""

    status: int | None = None
    """None if no response began, because the handler crashed or was cancelled."""

    headers: Sequence[tuple[bytes, bytes]] = ()

    body: bytes | None = None
    """None unless a watcher asked for it, it came whole and it was within the size asked for."""

    error: BaseException | None = None
    """What was raised, whether or not it became the response."""

    crashed = False
    """Whether an unexpected exception was raised, so that any response is only its error page."""

    ran: bool = True
    """False if a later guard answered, so that the handler was never called."""

    @property
    def cancelled(self) -> bool:
        return self.status is None and not isinstance(self.error, Exception)


class Watcher(Protocol):
    """Left by a rule that has admitted a request, and must hear how it ends."""

    def wants_body(self, outcome: Outcome) -> int | None:
        """Asked when the response begins: the most bytes that it would keep, or None."""

    def settle(self, outcome: Outcome) -> Pending:
        """Called exactly once, before the client has the response's last byte."""


@runtime_checkable
class KeptResponse(Protocol):
    """A response that a rule keeps for repeats of the request."""

    status: int | None

    def retract(self) -> Pending:
        """Something failed after the view, so nobody knows whether its work was kept."""


class Gate(Protocol):
    """Left by a rule that must finish its work before the client gets any of the response.

    It is among the watchers too, and so hears of a request that ends without a response.
    """

    is_shut: bool

    room: int
    """The most bytes of the body that it would keep."""

    def decide(self, outcome: Outcome, sent: int, *, can_wait: bool) -> Flow[bool]:
        """Open, or raise what must take the response's place: an `AppError` or a crash.

        `outcome` is the view's response, and `sent` is the status that is about to go out. With
        `can_wait` it may give False instead, and must be asked again once the app has returned.
        """


class Visit(Outcome):
    """A mounted app with a kit of its own has a visit of its own, which is `within` the first."""

    within: Visit | None = None
    gate: Gate | None = None

    def __init__(self, within: Visit | None = None) -> None:
        self.watchers: list[Watcher] = []
        if within is None:
            self.quotas: list[Quota] = []
            self.kept: list[KeptResponse] = []
            self.taken: set[object] = set()
            """What the request has reached: keys, circuits, lockouts and streams' protections."""
        else:
            self.within = within
            self.quotas, self.kept, self.taken = within.quotas, within.kept, within.taken

    def is_overridden(self, binding: Binding) -> bool:
        """Whether a guard nearer to the view keeps the same keys, and is yet to run."""
        return False

    def binding_of(self, rule: object) -> Binding | None:
        """The rule's place in the kit that is serving this request, if it has one."""
        return None

    def ask_watchers(self) -> int | None:
        """The response has begun. Returns how much of its body is wanted, or None."""
        most = None
        for watcher in self.watchers:
            wanted = watcher.wants_body(self)
            if wanted is not None and (most is None or wanted > most):
                most = wanted
        return most

    def settle(self) -> Pending:
        """Settle the watchers, starting with the one nearest to the view."""
        watchers = self.watchers
        while watchers:
            if pending := watchers.pop().settle(self):
                return then(pending, self.settle)
        return None

    def retract(self, *, unless_status: int | None = None) -> Flow[None]:
        """Stop replaying what was kept, except a response that has this very status."""
        for kept in list(self.kept):
            if kept.status != unless_status:
                self.kept.remove(kept)
                yield from kept.retract() or ()
