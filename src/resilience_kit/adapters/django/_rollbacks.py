"""Notices what Django rolls back without a word: the app's work, or a key's claim.

A statement that fails spoils the innermost `atomic` block, even if the app catches the error. If
that block is the request's, its response may stand only if there was no work to lose. Not every
write passes Django's `execute`, so the database is asked, and no answer counts as a loss.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from django import db

from resilience_kit._guards.idempotency.transactions.table import NAME

_LOOKS_LIKE_A_READ = re.compile(r"\s*(SELECT|SAVEPOINT|RELEASE|ROLLBACK)\b", re.IGNORECASE)
_CALL_OR_INTO = re.compile(r"\b(?!COUNT\()\w+\(|\bINTO\b", re.IGNORECASE)
_IN_ERROR = 3  # libpq's PQTRANS_INERROR

# A write locks its table until it commits or is undone. A failed one may leave a sequence locked.
_LOCKS_FOR_WRITING = (
    "SELECT 1 FROM pg_locks WHERE pid = pg_backend_pid() AND locktype IN ('relation', 'object') "
    "AND mode NOT IN ('AccessShareLock', 'RowShareLock') AND NOT EXISTS (SELECT FROM pg_class "
    f"WHERE oid = relation AND (relkind IN ('i', 'S') OR relname = '{NAME}'))"
)


class LossWatch:
    """An `execute` wrapper for the connection of one transaction, which has just begun."""

    has_lost_work = False
    """Whether the block of `ATOMIC_REQUESTS` was spoilt, and has been rolled back with work."""

    _has_written = _is_paused = False

    _before_failure: str | None = None
    """While PostgreSQL's transaction is in error: the savepoint just before the failed write."""

    _rollback_of_view: str | None = None
    """While the block of `ATOMIC_REQUESTS` is spoilt: the statement that will roll it back."""

    def __init__(self, connection: Any, is_in_atomic_view: Callable[[], bool]) -> None:
        self._connection, self._is_in_atomic_view = connection, is_in_atomic_view
        self._is_sqlite = connection.vendor == "sqlite"
        self._depth = len(connection.savepoint_ids)
        self._changes_not_by_app = connection.connection.total_changes if self._is_sqlite else 0

    def __call__(self, execute: Callable[..., Any], sql: object, *args: Any) -> Any:
        if self._is_paused:
            return execute(sql, *args)
        if sql == self._rollback_of_view:
            self.has_lost_work = self._has_work()
        is_first_write = not self._has_written and _may_write(str(sql))
        was_in_error = self._is_in_error()
        savepoint = self._savepoint() if is_first_write and not was_in_error else None
        try:
            result = execute(sql, *args)
        except Exception:
            if not was_in_error:
                self._note_failure(savepoint)
            raise
        self._has_written |= is_first_write
        self._before_failure = self._rollback_of_view = None
        return result

    @contextmanager
    def own_cursor(self) -> Iterator[Any]:
        """For one statement of the kit's, which is not the app's work."""
        self._is_paused = True
        try:
            with self._connection.cursor() as cursor:
                yield cursor
                self._changes_not_by_app += max(cursor.rowcount, 0)
        finally:
            self._is_paused = False

    def mend(self) -> bool:
        """Let a spoilt transaction go on, if the app has no work in it. False if it cannot."""
        if not (self._connection.needs_rollback or self._is_in_error()):
            return True
        self._connection.needs_rollback = False  # Or Django would not let the database be asked.
        return not self._has_work()

    def _savepoint(self) -> str | None:
        """PostgreSQL answers nothing after a failure, until it is rolled back to a savepoint."""
        if self._is_sqlite or self._is_in_apps_block():
            return None
        savepoint: str = self._connection.savepoint()
        return savepoint

    def _note_failure(self, savepoint: str | None) -> None:
        connection = self._connection
        self._before_failure = savepoint if self._is_in_error() else None
        has_inner_block = len(connection.savepoint_ids) > self._depth
        if has_inner_block and self._is_in_atomic_view() and not self._is_in_apps_block():
            of_view = connection.savepoint_ids[self._depth]
            self._rollback_of_view = connection.ops.savepoint_rollback_sql(of_view)

    def _is_in_apps_block(self) -> bool:
        """Then a failure spoils only that block, which is the app's own concern."""
        of_request = self._depth + 1 if self._is_in_atomic_view() else self._depth
        return any(self._connection.savepoint_ids[of_request:])

    def _is_in_error(self) -> bool:
        info = getattr(self._connection.connection, "info", None)  # Only PostgreSQL has it.
        return info is not None and info.transaction_status == _IN_ERROR

    def _has_work(self) -> bool:
        callbacks = [_callback_of(entry) for entry in self._connection.run_on_commit]
        if self._has_written or not all(isinstance(each, ClaimWatch) for each in callbacks):
            return True
        try:
            with self._connection.wrap_database_errors:
                return self._database_has_writes()
        except db.Error:
            return True

    def _database_has_writes(self) -> bool:
        connection = self._connection
        if self._is_sqlite:
            return bool(connection.connection.total_changes != self._changes_not_by_app)
        with self.own_cursor() as cursor:
            if self._is_in_error():
                if self._before_failure is None:
                    return True
                cursor.execute(connection.ops.savepoint_rollback_sql(self._before_failure))
            cursor.execute(_LOCKS_FOR_WRITING)
            return cursor.fetchone() is not None


class ClaimWatch:
    """A claim within one of the app's blocks is undone if that is rolled back.

    Django then also drops the `on_commit` callbacks that were added in it, which is how to tell.
    """

    def __init__(self, connection: Any, claim_again: Callable[[], None]) -> None:
        self._connection, self._claim_again = connection, claim_again
        connection.on_commit(self)

    def __call__(self) -> None:
        """As a callback, it has nothing to do."""

    def renew_if_undone(self) -> None:
        callbacks = self._connection.run_on_commit
        others = [entry for entry in callbacks if _callback_of(entry) is not self]
        if len(others) == len(callbacks):
            self._claim_again()
        callbacks[:] = others


def _callback_of(entry: tuple[object, object, bool]) -> object:
    """`entry` is one of a connection's `run_on_commit`."""
    _savepoints, callback, _is_robust = entry
    return callback


def _may_write(sql: str) -> bool:
    """A `SELECT` can write too, through a function. A wrong guess costs only a loud failure."""
    return not _LOOKS_LIKE_A_READ.match(sql) or bool(_CALL_OR_INTO.search(sql))
