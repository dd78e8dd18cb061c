"""`Transaction`: a view may read a second database, but a write there would repeat on a retry."""

import uuid

import pytest
from django.contrib.auth.models import Group
from django.contrib.sessions.models import Session
from django.core.cache import cache
from django.core.management import call_command
from django.db import connection, connections, transaction
from django.http import HttpResponse
from django.test import override_settings
from django.urls import path
from django.views.decorators.csrf import csrf_exempt
from psycopg import sql
from rest_framework import authentication, views

from resilience_kit import Idempotency, Kit, errors
from resilience_kit.adapters.django import Transaction, protect
from tests.adapters.django import ledger


def new_group():
    """A write to the default database, which is not the ledger's."""
    return Group.objects.create(name=uuid.uuid4().hex)


def groups():
    return ledger.elsewhere(Group.objects.count)


@pytest.fixture(params=["on the kit", "on the view"])
def shop(request, usual_site, database):
    """`shop(step)` gives a client of a view that writes to the ledger, and then takes that step."""

    def build(step, **options):
        @csrf_exempt
        def view(request):
            ledger.write(database, uuid.uuid4().hex)
            step(request)
            return HttpResponse("done")

        guard = Idempotency(transaction=Transaction(database))
        if request.param == "on the kit":
            return usual_site(Kit(guard), [path("", view)], **options)
        return usual_site(Kit(), [path("", protect(guard)(view))], **options)

    return build


def by_a_cursor(request):
    with connection.cursor() as cursor:
        cursor.execute("/* audit */ insert into auth_group (name) values (%s)", [uuid.uuid4().hex])


@pytest.mark.parametrize(
    "write",
    [lambda request: new_group(), lambda request: Group.objects.update(name="x"), by_a_cursor],
    ids=["create", "update", "cursor"],
)
def test_a_write_to_a_second_database_is_refused(shop, database, write, caplog):
    before = groups()
    assert shop(write).post(key="k").code == "internal_error"
    assert (groups(), ledger.names(database)) == (before, [])
    assert "second database, 'default'" in caplog.text and "on_commit" in caplog.text


@ledger.on_postgresql
def test_a_statement_that_psycopg_composes_is_refused_too(usual_site, database):
    @csrf_exempt
    def view(request):
        with connections[database].cursor() as cursor:
            table = sql.Identifier("ledger_entry")
            cursor.execute(sql.SQL("INSERT INTO {} (name) VALUES ('a')").format(table))
        return HttpResponse()

    client = usual_site(Kit(Idempotency(transaction=Transaction())), [path("", view)])
    assert (client.post(key="k").status_code, ledger.names(database)) == (500, [])
    assert client.post().status_code == 200


def test_a_request_without_a_key_may_write_there(shop):
    client, before = shop(lambda request: new_group()), groups()
    statuses = [client.post(key="k").status_code, client.post().status_code]
    assert (statuses, groups()) == ([500, 200], before + 1)


def test_it_may_be_read(shop):
    def reads(request):
        with transaction.atomic(), transaction.atomic():
            list(Group.objects.select_for_update().filter(name="update"))

    assert shop(reads).post(key="k").text == "done"


def test_an_on_commit_callback_may_write_there(shop, database):
    client = shop(lambda request: transaction.on_commit(new_group, using=database))
    before = groups()
    assert ([client.post(key="k").text for _ in "ab"], groups()) == (["done"] * 2, before + 1)


def test_sessions_and_a_cache_may_be_kept_there(shop):
    saved, backend = [], "django.core.cache.backends.db.DatabaseCache"

    def remembers(request):
        request.session["cart"] = 1
        request.session.save()
        request.session.cycle_key()
        saved.append(request.session.session_key)
        for value in "ab":
            cache.set("latest", value)
        saved.append(cache.get("latest"))
        cache.clear()

    with override_settings(CACHES={"default": {"BACKEND": backend, "LOCATION": "page_cache"}}):
        call_command("createcachetable", verbosity=0)
        assert shop(remembers).post(key="k").text == "done"
    assert Session.objects.filter(pk=saved[0]).exists() and saved[1] == "b"


class Audits:
    """Middleware that writes before and after the view, and for its errors."""

    def __init__(self, get_response):
        self.get_response = get_response

    def __call__(self, request):
        new_group()
        response = self.get_response(request)
        new_group()
        return response

    def process_exception(self, request, exception):
        new_group()


def test_middleware_may_write_there(shop):
    def refuses(request):
        raise errors.ConflictError()

    before, middleware = groups(), [f"{__name__}.Audits"]
    assert shop(lambda request: None, middleware=middleware).post(key="a").text == "done"
    assert shop(refuses, middleware=middleware).post(key="b").code == "conflict"
    assert groups() == before + 5


def test_a_login_may_write_there(usual_site, database):
    class NotesEachUse(authentication.BaseAuthentication):
        def authenticate(self, request):
            new_group()

    class Orders(views.APIView):
        authentication_classes = [NotesEachUse]

        def post(self, request):
            return HttpResponse("done")

    client = usual_site(
        Kit(Idempotency(transaction=Transaction(database))), [path("", Orders.as_view())]
    )
    assert client.post(key="k").text == "done"
