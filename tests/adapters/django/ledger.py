"""A table of names in a database of its own, for the tests of `Transaction`."""

import functools
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest
from django.db import connections, models

on_postgresql = pytest.mark.parametrize(
    "database", [pytest.param("postgresql", marks=pytest.mark.servers)], indirect=True
)


@functools.cache
def entry_model():
    class Entry(models.Model):
        name = models.CharField(max_length=200, unique=True)
        parent = models.ForeignKey("self", models.CASCADE, null=True)  # Checked only at the commit.

        class Meta:
            app_label = "ledger"

    return Entry


def sqlite(folder):
    options = {"timeout": 60}
    return {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{folder}/db", "OPTIONS": options}


def postgresql(url):
    parts = urlsplit(url)
    return {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": parts.path[1:],
        "USER": parts.username,
        "PASSWORD": parts.password or "",
        "HOST": parts.hostname,
        "PORT": parts.port,
    }


def add_database(alias, database):
    connections.settings[alias] = connections.configure_settings({"default": database})["default"]


def write(alias, name, **fields):
    return entry_model().objects.using(alias).create(name=name, **fields)


def elsewhere(function):
    """Calls it on other connections, which see only what has been committed."""

    def call():
        try:
            return function()
        finally:
            connections.close_all()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


def names(alias):
    entries = entry_model().objects.using(alias)
    return elsewhere(lambda: sorted(entries.values_list("name", flat=True)))


def reset(alias):
    def recreate():
        with connections[alias].schema_editor() as editor:
            editor.execute("DROP TABLE IF EXISTS resilience_kit_idempotency_v1")
            editor.execute("DROP TABLE IF EXISTS ledger_entry")
            editor.create_model(entry_model())

    elsewhere(recreate)
