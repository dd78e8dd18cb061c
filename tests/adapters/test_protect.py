"""`@protect` beside the kit's own guards and other decorators, and where it does not belong."""

import functools

import flask
import pytest
from fastapi import BackgroundTasks, Depends, FastAPI
from fastapi.testclient import TestClient

from resilience_kit import ApiKey, CircuitBreaker, Guard, Idempotency, Kit, RateLimit, errors, keys
from resilience_kit.adapters import fastapi as fastapi_adapter
from resilience_kit.adapters import flask as flask_adapter
from tests.support import apps
from tests.support.apps import FRAMEWORKS, Handler, Reply

KEY = {"Idempotency-Key": "k"}


@pytest.fixture(params=["fastapi", "flask"])
def framework(request):
    return request.param


@pytest.fixture
def protect(framework):
    return apps.PROTECT[framework]


def serving(framework, view, *guards, **settings):
    if framework == "flask":
        flask_adapter.install(app := flask.Flask("app"), Kit(*guards, **settings))
        app.post("/")(view)
        return app.test_client()
    fastapi_adapter.install(app := FastAPI(), Kit(*guards, **settings))
    app.post("/")(view)
    return TestClient(app)


def nobody():
    return ApiKey(lambda key: None)


@pytest.mark.parametrize("adapter", FRAMEWORKS)
def test_a_views_idempotency_settings_win_and_the_kits_requirement_stays(adapter, clock):
    kit, own = Kit(Idempotency(required=True), clock=clock), Idempotency(ttl=7 * 86400)
    client = apps.build(adapter, kit, guards=[own])
    assert client.post().code == "idempotency_key_required"
    client.post(key="k")
    clock.advance(2 * 86400)
    assert client.post(key="k").text == "run 1"


@pytest.mark.parametrize("adapter", FRAMEWORKS)
def test_a_breaker_on_both_the_kit_and_the_view_counts_once(adapter):
    breaker = CircuitBreaker(paths="/*")
    client = apps.build(adapter, Kit(breaker), Handler(Reply(502)), guards=[breaker])
    assert [client.get("/").status_code for _ in range(4)] == [502, 502, 502, 503]


def test_a_decorator_without_wraps_does_not_switch_it_off(framework, protect):
    view = protect(nobody())(lambda: "secret")
    assert serving(framework, lambda: view()).post("/").status_code == 401


def test_nor_does_one_that_drops_arguments(framework, protect):
    runs = []
    view = protect(Idempotency())(lambda: runs.append(1) or "paid")
    client = serving(framework, functools.wraps(view)(lambda **_: view()))
    assert [client.post("/", headers=KEY).status_code for _ in "ab"] == [200, 200]
    assert runs == [1]


def test_a_helpers_refusal_cannot_be_ignored(framework, protect):
    helper = protect(nobody())(lambda: None)
    assert serving(framework, lambda: [helper(), "secret"][1]).post("/").status_code == 401


def test_nor_can_a_dependencys():
    login = fastapi_adapter.protect(nobody())(lambda: "ada")
    user = Depends(login)
    assert serving("fastapi", lambda user=user: "secret").post("/").status_code == 401


def test_what_cannot_be_guarded_fails_loudly():
    @fastapi_adapter.protect(nobody())
    def stream():
        yield "secret"

    def hidden_stream():
        yield from stream()

    sync = fastapi_adapter.protect(nobody())(lambda: "secret")

    async def coroutine():
        return sync()

    with pytest.raises(RuntimeError, match=r"functools\.wraps"):
        serving("fastapi", hidden_stream).post("/")
    with pytest.raises(RuntimeError, match="Make it an `async def`"):
        serving("fastapi", coroutine).post("/")


def test_a_background_task_may_call_a_view():
    runs = []
    other = fastapi_adapter.protect(nobody())(lambda: runs.append(1))

    def view(tasks: BackgroundTasks):
        tasks.add_task(other)

    assert (serving("fastapi", view).post("/").status_code, runs) == (200, [1])


def test_a_cache_above_it_does_not_skip_a_guard_that_the_user_gave_the_kit(framework, protect):
    class Nobody(Guard):
        def check(self, request):
            raise errors.ForbiddenError

    cached = functools.wraps(protect(Idempotency())(lambda: "secret"))(lambda **_: "secret")
    assert serving(framework, cached, Nobody()).post("/").status_code == 403


def test_the_kits_late_guards_wait_for_flasks_login_decorator():
    view = flask_adapter.protect(RateLimit("9/hour"))(lambda: "ok")

    @functools.wraps(view)
    def login():
        flask.g.user = flask.request.headers["User"]
        return view()

    limit = RateLimit("1/hour", key=keys.caller)
    client = serving("flask", login, limit, caller=lambda request: flask.g.get("user"))
    assert [client.post("/", headers={"User": u}).status_code for u in "aab"] == [200, 429, 200]
