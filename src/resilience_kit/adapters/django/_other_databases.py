"""Refuses a view's write to a database other than its transaction's, since a retry repeats it."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

from django import db
from django.apps import apps
from django.conf import settings

from resilience_kit._guards.idempotency.transactions.interface import TransactionError
from resilience_kit._guards.idempotency.transactions.sql import START, WRITES

_TABLE_WRITTEN = re.compile(rf"{START}(?:INSERT INTO|UPDATE|DELETE FROM) (?P<table>\S+)", re.DOTALL)

_OUTSIDE = (
    "A request with an idempotency key tried to write to a second database, {other!r}, which is "
    "outside its transaction in {own!r}. A retry would write that again. Make the write after the "
    "commit, with transaction.on_commit(..., using={own!r}), or keep that table in {own!r}."
)


class OtherDatabases:
    """An `execute` wrapper for this thread's connections to all databases but one.

    It acts only in the view. Middleware runs for a replay too, so its writes are meant to repeat.
    """

    def __init__(self, own_alias: str, is_in_view: Callable[[], bool]) -> None:
        self._own_alias, self._is_in_view = own_alias, is_in_view
        self._watched: list[Any] = []

    def watch(self) -> None:
        """This opens no connection."""
        if not self._watched:
            others = [alias for alias in db.connections if alias != self._own_alias]
            self._watched = [db.connections[alias] for alias in others]
            for connection in self._watched:
                connection.execute_wrappers.insert(0, self)  # Others take theirs off the end.

    def stop_watching(self) -> None:
        while self._watched:
            self._watched.pop().execute_wrappers.remove(self)

    def __call__(
        self,
        execute: Callable[..., Any],
        sql: Any,
        parameters: object,
        many: bool,
        context: Mapping[str, Any],
    ) -> Any:
        if self._is_in_view():
            connection = context["connection"]
            is_composed = hasattr(sql, "as_string")  # With the `sql` module of psycopg.
            text = sql.as_string(context["cursor"].cursor) if is_composed else str(sql)
            if WRITES.match(text) and not _is_safe_to_repeat(text, connection):
                message = _OUTSIDE.format(other=connection.alias, own=self._own_alias)
                raise TransactionError(message)
        return execute(sql, parameters, many, context)


def _is_safe_to_repeat(write: str, connection: Any) -> bool:
    """Whether it is to a table of Django's cache or of its sessions."""
    # A model cannot be imported while the settings are, which may make a `Transaction`.
    from django.contrib.sessions.base_session import AbstractBaseSession

    sessions = [model for model in apps.get_models() if issubclass(model, AbstractBaseSession)]
    tables = [model._meta.db_table for model in sessions]
    tables += [str(cache.get("LOCATION")) for cache in settings.CACHES.values()]
    written = _TABLE_WRITTEN.match(write)
    return written is not None and written["table"] in map(connection.ops.quote_name, tables)
