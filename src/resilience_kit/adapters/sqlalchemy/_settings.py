"""Keeps a session's settings when it changes connections in the middle of its transaction.

That happens when a session that middleware has used joins the request's transaction, and when a
session goes on after the response. Without its `SET LOCAL ROLE` or its `search_path`, it would
then read and write another tenant's rows.
"""

from __future__ import annotations

import re
import weakref
from typing import Any

from sqlalchemy import Connection, RootTransaction

from resilience_kit._guards.idempotency.transactions.sql import (
    NOTHING_MORE,
    REST,
    SETS,
    START,
    beginning_with,
)

_ONLY_SETS = re.compile(rf"(?:{START}(?:{SETS})\b{REST};?)++{NOTHING_MORE}", re.IGNORECASE)
_OUTLASTS_COMMIT = re.compile(
    rf"(?:^|;){START}(?:reset\b|set\s++(?!(?:local|transaction|constraints)\b))"
    r"|set_config\b.*\bfalse\b",
    re.IGNORECASE | re.DOTALL,
)
_MAKES_SAVEPOINT = beginning_with(r"savepoint\s+(\w+)")
_UNDOES_SAVEPOINT = beginning_with(r"rollback\s+(?:\w+\s+)?to\s+(?:savepoint\s+)?(\w+)")


class Settings:
    """The statements that have changed settings in one transaction, and have not been undone."""

    def __init__(self) -> None:
        self._sent: list[tuple[str, Any]] = []
        self._count_at_savepoint: dict[str, int] = {}

    def note(self, statement: str, parameters: Any) -> None:
        if _ONLY_SETS.match(statement):
            self._sent.append((statement, parameters))
        elif self._sent and (made := _MAKES_SAVEPOINT.match(statement)):
            self._count_at_savepoint[made[1]] = len(self._sent)
        elif self._sent and (undone := _UNDOES_SAVEPOINT.match(statement)):
            del self._sent[self._count_at_savepoint.get(undone[1], 0) :]

    def lasting(self) -> set[str]:
        """Those that would stay on the connection after a commit, each with its parameters."""
        described = (f"{statement} {parameters}" for statement, parameters in self._sent)
        return set(filter(_OUTLASTS_COMMIT.search, described))

    def repeat_on(self, connection: Connection) -> None:
        for statement, parameters in self._sent:
            connection.exec_driver_sql(statement, parameters).close()


_of_ordinary: weakref.WeakKeyDictionary[RootTransaction, Settings] = weakref.WeakKeyDictionary()


def note_on_ordinary(connection: Connection, statement: str, parameters: Any) -> None:
    if (transaction := connection.get_transaction()) is None:
        return
    if transaction in _of_ordinary or _ONLY_SETS.match(statement):
        _of_ordinary.setdefault(transaction, Settings()).note(statement, parameters)


def carry_over(ordinary: Connection, joined: Connection) -> None:
    options, usual = ordinary.get_execution_options(), ordinary.engine.get_execution_options()
    if its_own := {name: value for name, value in options.items() if value != usual.get(name)}:
        joined.execution_options(**its_own)
    transaction = ordinary.get_transaction()
    if transaction is not None and transaction in _of_ordinary:
        _of_ordinary[transaction].repeat_on(joined)
