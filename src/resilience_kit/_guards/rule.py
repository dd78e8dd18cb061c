"""What the pipeline may know about a guard, and ask of it."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from resilience_kit._base.clock import Clock, checked_clock
from resilience_kit._base.emitter import Emitter
from resilience_kit._base.flow import Flow, Pending
from resilience_kit._base.request_id import current
from resilience_kit._http.coverage import Coverage
from resilience_kit.errors import AppError
from resilience_kit.stores import MemoryStore, Store
from resilience_kit.stores._connection import StoreConnection
from resilience_kit.stores._open import open_store

from .binding import Binding, Runtime
from .incoming import Incoming
from .visit import Visit


class Phase(enum.Enum):
    """When a guard runs, where the adapter can tell when the app's own login does."""

    EARLY = enum.auto()
    """Before the login."""

    EITHER = enum.auto()
    """As late as the order of the guards allows."""

    LATE = enum.auto()
    """After the login, because it must know who is calling."""


class RequestHeader(NamedTuple):
    name: str
    required: bool
    meaning: str


class Description(NamedTuple):
    """What a guard adds to an operation in an API document."""

    refusals: Sequence[int | str] = ()
    """Statuses, or the kit's own codes."""

    request_headers: Sequence[RequestHeader] = ()
    response_headers: Sequence[str] = ()

    api_key_headers: Sequence[str] = ()
    """The headers of which one must hold an API key."""


class Identity(NamedTuple):
    """What sets a guard's keys in a store apart. It is part of the stored format."""

    text: str
    is_shared: bool = True
    """Whether two guards with the same text share their keys. If not, their order parts them."""


class Rule:
    """One guard's work. A subclass defines `admit`, and overrides whatever else differs."""

    phase = Phase.EITHER

    authenticates = False
    """Whether it finds out who is calling, and so must come before guards that need to know."""

    may_authenticate = False
    """Whether a user wrote it, so that for all we know it does."""

    names_caller = False
    """Whether it may set `request.caller`."""

    counts_by_caller = False
    needs_route = False

    replays = False
    """Whether it may answer with a saved response, which only the first sender must get."""

    keeps_state = False
    """Whether it would go wrong if each of several workers had a store of its own."""

    needs_records = False
    """Whether it needs more of its store than counting."""

    before_guards: Rule | None = None
    before_login: Rule | None = None
    """A late rule's preparations, which run before and after the early guards with its binding."""

    def __init__(self, guard_class: type, coverage: Coverage) -> None:
        self.guard_class = guard_class
        self.name = guard_class.__name__
        self.coverage = coverage
        self.own_connection: StoreConnection | None = None
        self.own_clock: Clock | None = None
        self.latest_binding: Binding | None = None
        self.is_in_a_kit = False
        self.find_kit: Callable[[], None] | None = None
        """Set while the guard is on a view whose app has not yet bound it. Calling it does so."""

    def admit(self, request: Incoming, binding: Binding, visit: Visit) -> Pending:
        """Let the request in, or raise: an `AppError` to refuse it, or a `Replay` to answer it.

        A rule that must hear how the request ends adds a watcher to the visit.
        """
        raise NotImplementedError

    def reads_body(self, request: Incoming) -> bool:
        """Asked of a late guard, whose body has to be read before the app consumes it."""
        return False

    def revise_refusal(
        self, refusal: AppError, request: Incoming, binding: Binding
    ) -> Flow[AppError] | None:
        """An earlier guard has refused the request. A rule may give a better refusal."""
        return None

    def identity(self, where: str) -> Identity:
        """`where` is the first route that the guard is on, or `""` for a guard of the kit."""
        return Identity(self.name)

    def callbacks(self) -> Iterable[object]:
        """The user's functions that it may call."""
        return ()

    def describe(self) -> Description:
        return Description()

    def summary(self) -> str:
        """The guard in a few words, for a table of routes. It holds no secret."""
        return self.name

    def check_beside(self, earlier: Sequence[Rule]) -> None:
        """Raise if it cannot follow these rules in one list."""
        if any(other is self for other in earlier):
            raise ValueError(f"The same {self.name} is given twice")

    def check_kit_wide(self) -> None:
        """Raise if it cannot be given to a `Kit` as it is."""

    def check_store(self, store: Store) -> None:
        if store.limits_only and self.needs_records:
            raise ValueError(
                f"A `limits` storage serves rate limits only. Give {self.name} a store= of its own."
            )

    def forget(self) -> None:
        """Drop any state that it keeps outside the store, as between two tests."""

    def keep_own(self, store: object, clock: Clock | None) -> None:
        """Take the guard's `store=` and `clock=`, and get ready to be used without a kit."""
        self.own_connection = None if store is None else StoreConnection(open_store(store))
        self.own_clock = None if clock is None else checked_clock(clock)
        runtime = Runtime(StoreConnection(MemoryStore()), checked_clock(None), Emitter(None))
        self.latest_binding = self.bind(runtime, "default", self.identity("").text)

    def runtime_within(self, lent: Runtime) -> Runtime:
        """What a kit lends, except where the guard has a store or a clock of its own."""
        connection = self.own_connection or lent.connection
        return Runtime(connection, self.own_clock or lent.clock, lent.emit)

    def bind(self, lent: Runtime, namespace: str, identity: str) -> Binding:
        runtime = self.runtime_within(lent)
        self.check_store(runtime.connection.store)
        return Binding(runtime, namespace, identity)

    def join_kit(self, lent: Runtime, namespace: str, identity: str) -> BoundRule:
        self.latest_binding = binding = self.bind(lent, namespace, identity)
        self.is_in_a_kit, self.find_kit = True, None
        return BoundRule(self, binding)

    def binding_alone(self) -> Binding:
        """For use by hand: that of the kit which is serving, of its last kit, or its own."""
        visit = current.get() if self.is_in_a_kit else None
        if isinstance(visit, Visit) and (serving := visit.binding_of(self)):
            return serving
        if self.find_kit is not None:
            self.find_kit()
        assert self.latest_binding is not None
        return self.latest_binding


class BoundRule(NamedTuple):
    """A guard in one kit."""

    rule: Rule
    binding: Binding
