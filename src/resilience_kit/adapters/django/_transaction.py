"""`Transaction`: an `atomic` block around the view, which also holds the key's record."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from django import db
from django.conf import settings as django_settings
from django.db import transaction

from resilience_kit._base import settings
from resilience_kit._base.flow import Step
from resilience_kit._guards.idempotency.transactions.interface import (
    Database,
    Transactional,
    TransactionError,
    Work,
)
from resilience_kit._guards.idempotency.transactions.request import transaction_of
from resilience_kit._guards.idempotency.transactions.table import (
    DatabaseFailure,
    RecordTable,
    table_for,
)

from ._exchange import DjangoExchange, current_exchange
from ._other_databases import OtherDatabases
from ._rollbacks import ClaimWatch, LossWatch
from ._threads import InRequestThread

T = TypeVar("T")

_PARAMETER = re.compile(r":(\w+)")

_BROKEN = (
    "The request went on after a failed statement, but that had spoilt its transaction, so all of "
    "its work was rolled back. As under ATOMIC_REQUESTS, put a statement whose failure you catch "
    "in an atomic() block of its own."
)
_TOO_LATE = (
    "An atomic() block in the view would commit before the response is saved. Put @protect above "
    "@transaction.atomic, and make any decorator above @protect use functools.wraps. Under "
    "ATOMIC_REQUESTS, a view that calls the guarded one needs @transaction.non_atomic_requests."
)


class Transaction(Transactional):
    """For `Idempotency(transaction=)`: a key's record commits together with the view's own work.

    `using` names a PostgreSQL or SQLite database in `settings.DATABASES`. A request with a key
    runs in one `atomic` block there, which commits before the client gets any of the response.
    """

    def __init__(self, using: str = "default") -> None:
        self._database = _Database(settings.text("using", using))
        if django_settings.configured:  # They are not yet, if the kit is made in settings.py.
            self._database.new_work()


class _Database(Database):
    begins_before_login = True  # So that `ATOMIC_REQUESTS` makes only a savepoint within it.

    def __init__(self, alias: str) -> None:
        self._alias = alias

    def new_work(self) -> DjangoWork:
        return DjangoWork(self._alias)


class DjangoWork(Work):
    is_nested = False
    """Whether it is within a block that middleware or a `TestCase` has begun, and ends first."""

    _connection: Any = None
    _block: transaction.Atomic | None = None
    _losses: LossWatch
    _view_is_atomic = False

    def __init__(self, alias: str) -> None:
        self.table = _table_of(alias)
        self._alias = alias
        self._exchange = current_exchange()
        self._others = OtherDatabases(alias, self._is_in_view)
        self._claims: list[ClaimWatch] = []

    def step(self, function: Callable[..., Any], *args: Any) -> Step:
        return InRequestThread(function, *args)

    def before_view(self, view: object) -> None:
        """A key that a function finds is claimed late, perhaps inside one of the app's blocks."""
        connection = db.connections[self._alias]
        has_atomic_requests = connection.settings_dict["ATOMIC_REQUESTS"]
        is_exempt = self._alias in getattr(view, "_non_atomic_requests", ())
        self._view_is_atomic = has_atomic_requests and not is_exempt
        if has_atomic_requests or connection.in_atomic_block:
            self.open()

    def begin(self) -> None:
        connection = self._connection = db.connections[self._alias]
        if not self.has_begun and connection.in_atomic_block:
            self.is_nested = True
            is_a_tests = getattr(connection.atomic_blocks[-1], "_from_testcase", False)
            if self._is_in_view() and not is_a_tests:
                raise TransactionError(_TOO_LATE)
        block = transaction.atomic(self._alias)
        with _failures():
            block.__enter__()
        self._block, self.has_begun = block, True
        self._losses = LossWatch(connection, lambda: self._view_is_atomic and self._is_in_view())
        connection.execute_wrappers.insert(0, self._losses)  # Others take theirs off the end.

    def execute(self, statement: str, parameters: Mapping[str, object]) -> Sequence[Sequence[Any]]:
        with _failures(), self._losses.own_cursor() as cursor:
            cursor.execute(_PARAMETER.sub(r"%(\1)s", statement), parameters or None)
            rows: list[Sequence[Any]] = cursor.fetchall() if cursor.description else []
            return rows

    def commit(self) -> None:
        """Django runs the app's `on_commit` callbacks as the block ends."""
        self._end_block()

    def rollback(self) -> None:
        if self._block is not None:
            self._connection.set_rollback(True)
            self._end_block()

    def close(self) -> None:
        with suppress(DatabaseFailure):
            self.rollback()
        if self.is_nested:
            self.table.doubt()  # If this request has created it, the outer block may undo that.

    def claim(self, claim: Callable[[], T], claim_again: Callable[[], None]) -> T:
        found = claim()
        self._others.watch()  # Not sooner, since the login runs for a replay too.
        self._claims.append(ClaimWatch(self._connection, claim_again))
        return found

    def has_uncommitted_writes(self) -> bool:
        """Never, since the app's blocks have ended. This mends what they have left behind."""
        if self._block is not None and (self._hides_lost_work() or not self._losses.mend()):
            self.failure = TransactionError(_BROKEN)
            return False
        while self._claims:
            self._claims.pop().renew_if_undone()
        return False

    def _hides_lost_work(self) -> bool:
        """Whether the response claims success for work that `ATOMIC_REQUESTS` has rolled back."""
        status = self._exchange.status if self._exchange else None
        is_an_error = status is not None and status >= 400  # Then the rollback is meant.
        return self._losses.has_lost_work and not is_an_error

    def _is_in_view(self) -> bool:
        return self._exchange is not None and self._exchange.is_in_view

    def _end_block(self) -> None:
        block, self._block = self._block, None
        assert block is not None
        self._connection.execute_wrappers.remove(self._losses)
        self._others.stop_watching()
        with _failures():
            block.__exit__(None, None, None)


def work_of(exchange: DjangoExchange) -> DjangoWork | None:
    found = transaction_of(exchange)
    return found.work if found and isinstance(found.work, DjangoWork) else None


@functools.cache
def _table_of(alias: str) -> RecordTable:
    if alias not in db.connections:
        raise ValueError(f"Transaction(using={alias!r}) names no database in settings.DATABASES")
    if not db.connections.settings[alias]["AUTOCOMMIT"]:
        raise ValueError(f"Transaction needs AUTOCOMMIT, which the database {alias!r} has off")
    return table_for(db.connections[alias].vendor)


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except db.Error as error:
        cause = error.__cause__
        sqlstate = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
        first_line = str(error).partition("\n")[0]  # The others may quote a row.
        raise DatabaseFailure(f"{type(error).__name__}: {first_line}", sqlstate) from error
