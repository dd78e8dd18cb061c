"""`Transaction`: a view that swallows a database error never reports work that was rolled back."""

import contextlib

import pytest
from django.db import DatabaseError, IntegrityError, connections, transaction
from django.http import HttpResponse
from django.urls import path

from resilience_kit import Idempotency, Kit, errors
from resilience_kit.adapters.django import Transaction
from tests.adapters.django import ledger

INSERT = "INSERT INTO ledger_entry (name) VALUES ('first')"


@pytest.fixture(params=["autocommit", "atomic requests"])
def shop(request, site, database):
    """`shop(*steps)` gives a client of a view that takes those steps, and then reports success."""
    connections.settings[database]["ATOMIC_REQUESTS"] = request.param != "autocommit"
    ledger.elsewhere(lambda: ledger.write(database, "taken"))

    def build(*steps, decorator=lambda view: view):
        def view(request):
            for step in steps:
                step(connections[database])
            return HttpResponse("done")

        guard = Idempotency(transaction=Transaction(database))
        return site(Kit(guard), [path("", decorator(view))])

    return build


def by_the_orm(connection):
    ledger.write(connection.alias, "first")


def by_the_driver(connection):
    connection.connection.execute(INSERT)


def by_copy(connection, name="first"):
    with connection.cursor() as cursor, cursor.copy("COPY ledger_entry (name) FROM STDIN") as copy:
        copy.write_row([name])


def by_callproc(connection):
    with connection.cursor() as cursor:
        cursor.callproc("write_first")


def swallows_a_failed_write(connection):
    with contextlib.suppress(IntegrityError):
        ledger.write(connection.alias, "taken")


def swallows_a_failed_read(connection):
    with contextlib.suppress(DatabaseError), connection.cursor() as cursor:
        cursor.execute("SELECT 1 / 0")


def swallows_a_failed_copy(connection):
    with contextlib.suppress(connection.Database.IntegrityError):
        by_copy(connection, "taken")


@pytest.mark.parametrize("write", [by_the_orm, by_the_driver])
def test_a_write_that_is_lost_is_no_success(shop, database, write, caplog):
    client = shop(write, swallows_a_failed_write)
    assert [client.post(key="k").status_code for _ in "ab"] == [500, 500]
    assert ledger.names(database) == ["taken"]
    assert "atomic() block of its own" in caplog.text


@ledger.on_postgresql
@pytest.mark.parametrize(
    "failure", [swallows_a_failed_write, swallows_a_failed_read, swallows_a_failed_copy]
)
@pytest.mark.parametrize("write", [by_copy, by_callproc, by_the_driver])
def test_a_write_that_bypasses_execute_is_not_lost_silently(shop, database, write, failure):
    def create_function():
        definition = f"write_first() RETURNS void AS $${INSERT}$$ LANGUAGE sql"
        with connections[database].cursor() as cursor:
            cursor.execute(f"CREATE OR REPLACE FUNCTION {definition}")

    ledger.elsewhere(create_function)
    client = shop(write, failure)
    assert [client.post(key="k").status_code for _ in "ab"] == [500, 500]
    assert ledger.names(database) == ["taken"]


def test_with_nothing_to_lose_the_views_response_is_saved(shop, database):
    def reads(connection):
        ledger.entry_model().objects.using(connection.alias).count()

    client = shop(reads, swallows_a_failed_write)
    first, again = (client.post(key="k") for _ in "ab")
    assert (first.text, again.headers["idempotent-replayed"]) == ("done", "true")


def test_a_failed_write_can_be_answered_with_a_4xx(shop):
    def refuses(connection):
        raise errors.ConflictError()

    assert shop(swallows_a_failed_write, refuses).post(key="k").code == "conflict"


def test_a_failure_in_a_block_of_its_own_loses_nothing(shop, database):
    def contains_it(connection):
        with contextlib.suppress(IntegrityError), transaction.atomic(database):
            ledger.write(database, "taken")

    assert shop(by_the_driver, contains_it).post(key="k").text == "done"
    assert ledger.names(database) == ["first", "taken"]


def test_a_view_may_roll_its_own_block_back_and_succeed(shop, database):
    def tries_both(connection):
        with contextlib.suppress(IntegrityError), transaction.atomic(database):
            by_the_orm(connection)
            ledger.write(database, "taken")

    for key, decorator in enumerate([lambda view: view, transaction.non_atomic_requests(database)]):
        assert shop(tries_both, decorator=decorator).post(key=str(key)).text == "done"
    assert ledger.names(database) == ["taken"]
