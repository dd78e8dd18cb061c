"""`Transaction`: a view's rows and its key's record exist together, or not at all."""

import asyncio
import contextlib
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import sync_to_async
from django import test as django_test
from django.db import IntegrityError, OperationalError, connections, transaction
from django.db.backends.postgresql.psycopg_any import IsolationLevel
from django.http import HttpResponse, StreamingHttpResponse
from django.test import override_settings
from django.urls import path
from rest_framework import exceptions
from rest_framework.decorators import api_view

from resilience_kit import CircuitBreaker, Idempotency, Kit, errors
from resilience_kit.adapters.django import Transaction, protect
from tests.adapters.django import ledger
from tests.support import django_site, wire
from tests.support.commit_cutter import CommitCutter

VIEWS = "tests.adapters.django.views"


class Till:
    """A view that writes a row, and then does what the test has told it to for that run."""

    def __init__(self, alias, *endings):
        self.alias, self._endings, self._runs = alias, list(endings), itertools.count(1)

    def __call__(self, request):
        name = f"run {next(self._runs)}"
        ledger.write(self.alias, name)
        ending = self._endings.pop(0) if self._endings else HttpResponse(name)
        if isinstance(ending, Exception):
            raise ending
        return ending(name) if callable(ending) else ending


@pytest.fixture(params=["autocommit", "atomic requests"])
def is_atomic(request, database):
    connections.settings[database]["ATOMIC_REQUESTS"] = request.param != "autocommit"
    return request.param != "autocommit"


@pytest.fixture(params=["on the kit", "on the view"])
def shop(request, site, database, is_atomic):
    """`shop(view, **options)` gives a client of that view, behind a transactional guard."""

    def build(view, middleware=(), **options):
        guard = Idempotency(transaction=Transaction(database), **options)
        if request.param == "on the kit":
            return site(Kit(guard), [path("", view)], middleware=middleware)
        return site(Kit(), [path("", protect(guard)(view))], middleware=middleware)

    return build


def once(database, **options):
    return Idempotency(transaction=Transaction(database), **options)


def test_rows_and_record_commit_together_before_the_first_byte(shop, database):
    seen = []

    def look(name):
        seen.append(ledger.names(database))
        return HttpResponse(name, status=201)

    client = shop(Till(database, look))
    first = client.post(key="k", on_chunk=lambda got: seen.append(ledger.names(database)))
    assert (seen[0], seen[1]) == ([], ["run 1"])
    again = shop(Till(database)).post(key="k")  # As another worker would.
    assert (again.status_code, again.text) == (first.status_code, first.text) == (201, "run 1")
    assert client.post(key="k", body=b"other").code == "idempotency_key_conflict"
    assert ledger.names(database) == ["run 1"]


def test_a_failure_rolls_everything_back_and_a_retry_runs_at_once(shop, database):
    failures = KeyError(), errors.BadGatewayError(), HttpResponse(status=503), HttpResponse()
    client = shop(Till(database, *failures), middleware=[f"{VIEWS}.fails_afterwards"])
    statuses = [client.post(key="k").status_code for _ in "abc"]
    statuses.append(client.post(key="k", headers={"Fail": "raise"}).status_code)
    assert (statuses, ledger.names(database)) == ([500, 502, 503, 500], [])
    assert (client.post(key="k").text, ledger.names(database)) == ("run 5", ["run 5"])


def test_a_4xx_keeps_what_django_would_keep_and_frees_the_key(shop, database, is_atomic):
    client = shop(Till(database, HttpResponse(status=402), errors.ConflictError()))
    assert [client.post(key="k").status_code for _ in "abc"] == [402, 409, 200]
    kept = ["run 1", "run 3"] if is_atomic else ["run 1", "run 2", "run 3"]
    assert ledger.names(database) == kept


def test_an_error_can_be_saved_although_its_block_was_rolled_back(shop, database, is_atomic):
    client = shop(Till(database, errors.PaymentRequiredError()), store_if=lambda status: True)
    first, again = client.post(key="k"), client.post(key="k")
    assert (first.status_code, again.content) == (402, first.content)
    assert ledger.names(database) == ([] if is_atomic else ["run 1"])


def test_a_commit_that_fails_is_a_crash_and_never_the_success(site, database, tracked):
    def orphan(name):
        ledger.write(database, "orphan", parent_id=999)
        return HttpResponse(status=201, headers={"Location": "/7"})

    breaker = CircuitBreaker(paths="/*", failures=1)
    urls, cors = [path("", Till(database, orphan))], ["corsheaders.middleware.CorsMiddleware"]
    client = site(Kit(breaker, once(database)), urls, middleware=cors)
    with override_settings(CORS_ALLOW_ALL_ORIGINS=True):
        failed = client.post(key="k", headers={"Origin": "https://app.test"})
    assert (failed.code, "location" in failed.headers) == ("internal_error", False)
    assert failed.headers["access-control-allow-origin"] == "*"
    assert failed.json()["request_id"] == failed.headers["x-request-id"]
    assert ["did not commit" in str(error) for error in tracked] == [True]
    assert (ledger.names(database), breaker.state) == ([], "OPEN")
    assert site(Kit(once(database)), urls).post(key="k").text == "run 2"


@ledger.on_postgresql
def test_a_connection_that_is_cut_during_the_commit_is_never_a_success(site, database):
    described = connections.settings[database]
    client = site(Kit(once(database)), [path("", Till(database))])
    with CommitCutter(described["PORT"]) as relay:
        described["PORT"] = relay.port
        assert client.post(key="first").text == "run 1"
        for cut in ("question", "answer"):
            relay.cuts = cut
            assert client.post(key=cut).code == "internal_error"
        assert ledger.names(database) == ["run 1", "run 3"]
        assert [client.post(key=key).text for key in ("answer", "question")] == ["run 3", "run 4"]


@ledger.on_postgresql
def test_a_connection_that_is_lost_in_the_view_is_no_success(site, database):
    def hangs_up(name):
        with contextlib.suppress(OperationalError), connections[database].cursor() as cursor:
            cursor.execute("SELECT pg_terminate_backend(pg_backend_pid())")
        return HttpResponse(name)

    client = site(Kit(once(database)), [path("", Till(database, hangs_up))])
    assert [client.post(key="k").status_code for _ in "ab"] == [500, 200]
    assert ledger.names(database) == ["run 2"]


@ledger.on_postgresql
@pytest.mark.parametrize(
    "options",
    [
        {"isolation_level": IsolationLevel.REPEATABLE_READ},
        {"isolation_level": IsolationLevel.SERIALIZABLE},
        {"server_side_binding": True},
        {"pool": {"min_size": 1, "max_size": 2}},
    ],
    ids=["repeatable read", "serializable", "server-side binding", "a small pool"],
)
def test_concurrent_duplicates_run_once_with_any_connection_options(site, database, options):
    connections.settings[database]["OPTIONS"] = options
    client = site(Kit(once(database)), [path("", Till(database))])
    keys = [key for key in "abcde" for _ in range(4)]
    with ThreadPoolExecutor(10) as pool:
        sent = list(pool.map(lambda key: client.post(key=key), keys))
    assert {response.status_code for response in sent} <= {200, 409}
    assert sorted({r.text for r in sent if r.status_code == 200}) == ledger.names(database)
    assert len(ledger.names(database)) == 5
    connections[database].close_pool()


def test_on_commit_callbacks_wait_for_the_real_commit(shop, database):
    seen = []

    def announces(status):
        def ending(name):
            transaction.on_commit(lambda: seen.append(ledger.names(database)), using=database)
            return HttpResponse(status=status)

        return ending

    client = shop(Till(database, announces(503), announces(200)))
    assert [client.post(key="k").status_code for _ in "abc"] == [503, 200, 200]
    assert seen == [["run 2"]]


def test_a_callback_that_fails_after_the_commit_leaves_the_replay(site, database):
    def ending(name):
        transaction.on_commit(lambda: 1 / 0, using=database)
        return HttpResponse(name)

    client = site(Kit(once(database)), [path("", Till(database, ending))])
    assert [client.post(key="k").status_code for _ in "ab"] == [500, 200]
    assert ledger.names(database) == ["run 1"]


@pytest.mark.filterwarnings("ignore:StreamingHttpResponse must consume")
@pytest.mark.parametrize("kind", [StreamingHttpResponse, HttpResponse])
def test_a_stream_or_a_large_response_commits_first_and_never_runs_again(site, database, kind):
    seen, till = [], Till(database, kind([b"x" * 6] * 2))
    client = site(Kit(once(database, max_response=10)), [path("", till)])
    first = client.post(key="k", on_chunk=lambda got: seen.append(ledger.names(database)))
    assert (first.content, seen[0]) == (b"x" * 12, ["run 1"])
    assert client.post(key="k").code == "idempotency_response_unavailable"


def test_a_request_without_a_key_is_left_alone(shop, database, is_atomic):
    client = shop(Till(database, KeyError()))
    assert client.post().status_code == 500
    assert ledger.names(database) == ([] if is_atomic else ["run 1"])


def test_a_key_from_the_body_commits_with_the_rows(shop, database):
    till = Till(database, HttpResponse(status=503))
    client = shop(till, key=lambda request: json.loads(request.body).get("id"))
    sent = [client.post(body=body) for body in [b'{"id": 1}'] * 3 + [b"{}"]]
    assert [response.text for response in sent] == ["", "run 2", "run 2", "run 3"]
    assert ledger.names(database) == ["run 2", "run 3"]


def test_a_block_that_would_commit_too_soon_is_refused(site, database, caplog):
    guarded = protect(once(database, key=lambda request: "k"))(Till(database))
    client = site(Kit(), [path("", transaction.atomic(database)(guarded))])
    assert (client.post().code, ledger.names(database)) == ("internal_error", [])
    assert "Put @protect above @transaction.atomic" in caplog.text


@pytest.mark.parametrize("by_cursor", [False, True])
@pytest.mark.parametrize("writes_first", [False, True])
def test_a_caught_database_error_never_loses_work_silently(
    site, database, caplog, writes_first, by_cursor
):
    ledger.elsewhere(lambda: ledger.write(database, "taken"))

    def view(request):
        if writes_first:
            ledger.write(database, "first")
        with contextlib.suppress(IntegrityError), connections[database].cursor() as cursor:
            if by_cursor:
                cursor.execute("INSERT INTO ledger_entry (name) VALUES ('taken')")
            ledger.write(database, "taken")
        return HttpResponse("it exists")

    client = site(Kit(once(database)), [path("", view)])
    first = client.post(key="k")
    survives = by_cursor and connections[database].vendor == "sqlite"
    if writes_first and not survives:
        assert (first.status_code, ledger.names(database)) == (500, ["taken"])
        assert "atomic() block of its own" in caplog.text
    else:
        assert client.post(key="k").headers["idempotent-replayed"] == "true"
        assert ("first" in ledger.names(database)) == writes_first


@pytest.mark.parametrize("effect", ["a function that may write", "an on_commit callback"])
def test_other_effects_before_a_caught_database_error_are_not_lost_silently(site, database, effect):
    ledger.elsewhere(lambda: ledger.write(database, "taken"))

    def view(request):
        if effect == "an on_commit callback":
            transaction.on_commit(print, using=database)
        else:
            with connections[database].cursor() as cursor:
                cursor.execute("SELECT lower(name) FROM ledger_entry")
        with contextlib.suppress(IntegrityError):
            ledger.write(database, "taken")
        return HttpResponse()

    assert site(Kit(once(database)), [path("", view)]).post(key="k").code == "internal_error"


def test_the_apps_own_blocks_are_savepoints(shop, database):
    def ending(name):
        with contextlib.suppress(IntegrityError), transaction.atomic(database):
            ledger.write(database, "undone")
            ledger.write(database, name)
        ledger.write(database, "after")
        return HttpResponse()

    assert shop(Till(database, ending)).post(key="k").status_code == 200
    assert ledger.names(database) == ["after", "run 1"]


def test_an_async_view_joins_the_transaction(site, database):
    statuses = [200, 503]

    @protect(once(database))
    async def view(request):
        await ledger.entry_model().objects.using(database).acreate(name=str(statuses[-1]))
        return HttpResponse(status=statuses.pop())

    client = site(Kit(), [path("", view)])
    assert [client.post(key="k").status_code for _ in "abc"] == [503, 200, 200]
    assert ledger.names(database) == ["200"]


def test_rest_frameworks_login_comes_before_the_claim(usual_site, new_user, database, is_atomic):
    till = Till(database, exceptions.ValidationError())
    client = usual_site(Kit(once(database)), [path("", api_view(["POST"])(lambda r: till(r)))])
    ann, bob = new_user().token, new_user().token
    sent = [client.post(key="k", headers=user) for user in (ann, ann, bob, ann)]
    assert [response.text for response in sent[1:]] == ["run 2", "run 3", "run 2"]
    assert ("run 1" in ledger.names(database)) == (not is_atomic)


def test_middleware_may_have_a_transaction_of_its_own(site, database):
    till, middleware = Till(database, HttpResponse(status=503)), [f"{VIEWS}.atomic"]
    client = site(Kit(once(database)), [path("", till)], middleware=middleware)
    sent = [{}, {"Undo": "1"}, {}, {}]
    texts = [client.post(key="k", headers={"Database": database, **h}).text for h in sent]
    assert (texts, ledger.names(database)) == (["", "run 2", "run 3", "run 3"], ["run 3"])


@pytest.mark.parametrize(("status", "kept"), [(503, ["run 2"]), (409, ["run 1", "run 2"])])
def test_middleware_that_retries_gives_each_attempt_a_transaction(shop, database, status, kept):
    client = shop(Till(database, HttpResponse(status=status)), middleware=[f"{VIEWS}.retries"])
    assert [client.post(key="k").text for _ in "ab"] == ["run 2", "run 2"]
    assert ledger.names(database) == kept


def test_a_redirect_that_asks_again_keeps_the_work_and_frees_the_key(shop, database):
    client = shop(Till(database, HttpResponse(status=307, headers={"Location": "/"})))
    assert [client.post(key="k").status_code for _ in "abc"] == [307, 200, 200]
    assert ledger.names(database) == ["run 1", "run 2"]


def test_the_projects_error_page_can_use_the_database_after_a_failed_statement(
    site, database, tracked
):
    def handler500(request):
        rows = ledger.entry_model().objects.using(database).count()
        return HttpResponse(f"{rows} rows", status=500)

    till = Till(database, lambda name: ledger.write(database, name))
    client = site(Kit(once(database)), [path("", till)], handler500=handler500)
    assert client.post(key="k").text == "0 rows"
    assert [type(error) for error in tracked] == [IntegrityError]


def test_it_works_in_djangos_test_case(project, database):
    class Payments(django_test.TestCase):
        databases = {database}

        def test_once(self):
            with self.captureOnCommitCallbacks(using=database) as callbacks:
                sent = [self.client.post("/", headers={"Idempotency-Key": "k"}) for _ in "ab"]
            assert ([r.status_code for r in sent], callbacks) == ([200, 200], [])
            assert ledger.entry_model().objects.using(database).count() == 1

    with project(Kit(once(database)), [path("", Till(database))]):
        Payments.setUpClass()
        try:
            for _ in "ab":
                Payments("test_once").debug()
        finally:
            Payments.tearDownClass()
            Payments.doClassCleanups()
    assert ledger.names(database) == []


def test_a_duplicate_meanwhile_never_runs(site, database):
    began, may_end = threading.Event(), threading.Event()

    def slow(name):
        began.set()
        assert may_end.wait(60)
        return HttpResponse(name)

    client = site(Kit(once(database)), [path("", Till(database, slow))])
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(client.post, key="k")
        assert began.wait(60)
        duplicate = pool.submit(client.post, key="k")
        try:
            if connections[database].vendor == "postgresql":
                assert duplicate.result(60).code == "idempotency_in_progress"
            else:  # It waits for the write lock.
                may_end.set()
                assert duplicate.result(60).text == "run 1"
        finally:
            may_end.set()
    assert (first.result().text, ledger.names(database)) == ("run 1", ["run 1"])


def test_a_cancelled_request_is_rolled_back_and_a_retry_runs_at_once(database):
    began, till = asyncio.Event(), Till(database)

    async def view(request):
        response = await sync_to_async(till)(request)
        if not began.is_set():
            began.set()
            await asyncio.Future()
        return response

    client = django_site.client_of(Kit(once(database)), [path("", view)], is_asgi=True)
    sent = wire.prepare("POST", "/", headers={"Idempotency-Key": "k"})
    messages = [{"type": "http.request"}]

    async def receive():
        return messages.pop() if messages else await began.wait() and {"type": "http.disconnect"}

    asyncio.run(client.app(wire.scope_of(sent), receive, None))
    assert (client.send(sent).text, ledger.names(database)) == ("run 2", ["run 2"])


def test_with_the_database_down_the_view_does_not_run(site, tmp_path, caplog):
    alias = f"down_{tmp_path.name}"
    ledger.add_database(alias, ledger.sqlite(tmp_path / "missing"))
    client = site(Kit(once(alias)), [path("", lambda request: pytest.fail("It ran"))])
    assert client.post(key="k").code == "store_unavailable"
    assert "unable to open database file" in caplog.text
    del connections.settings[alias]


def test_a_database_that_cannot_serve_is_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="names no database"):
        Transaction("typo")
    ledger.add_database("manual", ledger.sqlite(tmp_path) | {"AUTOCOMMIT": False})
    with pytest.raises(ValueError, match="needs AUTOCOMMIT"):
        Transaction("manual")
    del connections.settings["manual"]
