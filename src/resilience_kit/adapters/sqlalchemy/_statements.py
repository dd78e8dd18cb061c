"""Looks at the statements that the app sends while a request's transaction is open."""

from __future__ import annotations

import re
from typing import Any

from sqlalchemy import Connection, Engine, event

from resilience_kit._guards.idempotency.transactions.interface import TransactionError
from resilience_kit._guards.idempotency.transactions.request import current_work
from resilience_kit._guards.idempotency.transactions.sql import (
    NOTHING_MORE,
    REST,
    SETS,
    WRITES,
    beginning_with,
)

from ._settings import note_on_ordinary
from ._shares import SET_ON_THE_ENGINE, JoinedConnection
from ._work import SessionWork
from ._writer_queue import WriterQueue

_BEGINS = beginning_with("begin|start transaction")
_BEGINS_IN_A_MODE = beginning_with(
    r"(?:begin|start)(?:\s+(?:work|transaction))?(?=\s+(?:isolation|read)\b)"
)
_SETS_ISOLATION = beginning_with(
    r"set\s+(?:local\s+)?transaction\b[\w\s,]*?isolation\s+level\s+(serializable|\w+\s+\w+)"
)
_SETS_FOREIGN_KEYS = beginning_with(r"""pragma\s+(?:\w+\.)?foreign_keys\s*[=(]\s*['"]?(\w+)""")
_ENDS = beginning_with(r"commit|end|abort|rollback(?!\s+(?:\w+\s+)?to\b)")
_IS_ONE_STATEMENT = re.compile(rf"{REST}{NOTHING_MORE}")
_ENDS_AT_LAST = re.compile(
    rf";\s*+(?:commit|rollback)(?:\s+(?:work|transaction))?{NOTHING_MORE}", re.IGNORECASE
)
# The database's own count of a transaction's writes misses these.
_WRITES_UNCOUNTED = beginning_with(r"create|alter|drop|notify|select\s+pg_notify")
_SETS = beginning_with(SETS)
_LOCKS_THE_CONNECTION = re.compile(r"\bpg_(?:try_)?advisory_lock", re.IGNORECASE)
_READ_ONLY = re.compile(r"read[\s_]+only", re.IGNORECASE)

_OUTSIDE = (
    "A request with an idempotency key tried to write outside its transaction: to a second "
    "database, or on a connection that is not from the sessions given to Transaction. A retry "
    "would write that again. Use those sessions, or session.connection(). If the write is safe to "
    "repeat, make it in a background task, or through an engine that those sessions do not use. "
    "A session that is older than the Transaction cannot join it, so make the Transaction before "
    "you open the first session."
)
_ENDED_BY_HAND = (
    "COMMIT or ROLLBACK as a statement would end the request's transaction. "
    "Call session.commit() or session.rollback() instead."
)
_PRAGMA_IGNORED = (
    "SQLite ignores PRAGMA foreign_keys within a transaction, and that of a request with an "
    'idempotency key has already begun. Send it from a listener for the engine\'s "connect" event.'
)
_BEGUN_IN_A_SCRIPT = (
    "A script cannot begin a transaction of its own in a request with an idempotency key. "
    "Leave out its BEGIN and COMMIT, and call session.commit() after it."
)


def watch(engine: Engine) -> None:
    """Engines that `execution_options` derives from one another are all watched together."""
    while (parent := getattr(engine, "_proxied", None)) is not None:  # It has no public name.
        engine = parent
    if not event.contains(engine, "before_cursor_execute", _before_statement):
        event.listen(engine, "before_cursor_execute", _before_statement, retval=True)


def report_other_writers(engine: Engine, queue: WriterQueue) -> None:
    @event.listens_for(engine, "before_cursor_execute")
    def report(connection: Connection, cursor: Any, statement: str, *_: object) -> None:
        if queue.is_busy() and current_work() is None and WRITES.match(statement):
            queue.note_other_writer(connection)


def _before_statement(
    connection: Connection, cursor: Any, statement: str, parameters: Any, context: Any, many: bool
) -> tuple[str, Any]:
    if isinstance(connection, JoinedConnection):
        if connection.share.is_joined:
            statement = _revised(connection, statement, parameters)
            connection.share.settings.note(statement, parameters)
    elif _bypasses_transaction(connection) and WRITES.match(statement):
        raise TransactionError(_OUTSIDE)
    else:
        note_on_ordinary(connection, statement, parameters)
    return statement, parameters


def _bypasses_transaction(connection: Connection) -> bool:
    work = current_work()
    return isinstance(work, SessionWork) and work.is_bypassed_by(connection)


def _revised(connection: JoinedConnection, statement: str, parameters: object) -> str:
    if _BEGINS.match(statement):  # SQLAlchemy's manual has SQLite apps send this from a listener.
        if not _IS_ONE_STATEMENT.match(statement):
            raise TransactionError(_BEGUN_IN_A_SCRIPT)
        connection.share.begin()
        if not (words := _BEGINS_IN_A_MODE.match(statement)):
            return "SELECT 1 WHERE 1 = 0"
        statement = f"SET TRANSACTION{statement[words.end() :]}"
    if _ENDS.match(statement) or _ENDS_AT_LAST.search(statement):
        raise TransactionError(_ENDED_BY_HAND)
    _check_same_modes(connection, statement)
    writes = WRITES if connection.share.commits_each_statement else _WRITES_UNCOUNTED
    if writes.match(statement):
        connection.share.note_write()
    elif _SETS.match(statement) and _READ_ONLY.search(f"{statement} {parameters}"):
        connection.share.note_read_only()
    if _LOCKS_THE_CONNECTION.search(statement):
        connection.share.note_lock()
    return statement


def _check_same_modes(connection: JoinedConnection, statement: str) -> None:
    """Refuse to change what was settled when the request's transaction began."""
    if connection.dialect.name == "postgresql" and (wanted := _SETS_ISOLATION.match(statement)):
        level = " ".join(wanted[1].lower().split())
        if level != connection.share.ask("SHOW transaction_isolation"):
            raise TransactionError(SET_ON_THE_ENGINE.format("isolation_level"))
    elif connection.dialect.name == "sqlite" and (wanted := _SETS_FOREIGN_KEYS.match(statement)):
        is_on = wanted[1].lower() in ("1", "on", "true", "yes")
        if is_on != bool(connection.share.ask("PRAGMA foreign_keys")):
            raise TransactionError(_PRAGMA_IGNORED)
