"""A lockout that the app's login keeps from seeing wrong passwords says so."""

import functools

import flask
import pytest
from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.testclient import TestClient

from resilience_kit import Kit, RateLimit
from resilience_kit.adapters import fastapi as on_fastapi
from resilience_kit.adapters import flask as on_flask


def behind_a_dependency(limit, view_status):
    def log_in(request: Request):
        if request.query_params["password"] != "right":
            raise HTTPException(401)

    on_fastapi.install(app := FastAPI(), Kit())

    @app.get("/", dependencies=[Depends(log_in)], status_code=view_status)
    @on_fastapi.protect(limit)
    async def view():
        return "in"

    return TestClient(app)


def behind_a_hook(limit, view_status):
    on_flask.install(app := flask.Flask(__name__), Kit(limit))
    app.before_request(lambda: None if flask.request.args["password"] == "right" else ("no", 401))
    app.get("/")(lambda: ("in", view_status))
    return app.test_client()


def behind_a_decorator(limit, view_status):
    def login_required(view):
        @functools.wraps(view)
        def logged_in():
            return view() if flask.request.args["password"] == "right" else flask.abort(401)

        return logged_in

    on_flask.install(app := flask.Flask(__name__), Kit())
    app.get("/")(login_required(on_flask.protect(limit)(lambda: ("in", view_status))))
    return app.test_client()


@pytest.fixture(params=[behind_a_dependency, behind_a_hook, behind_a_decorator])
def attempt(request):
    def attempt(passwords, *, view_status=200, count_if=lambda status: status == 401, **options):
        limit = RateLimit("2/hour", key=lambda request: "ada", count_if=count_if, **options)
        client = request.param(limit, view_status)
        return [client.get(f"/?password={word}").status_code for word in passwords]

    return attempt


def test_it_warns_once_and_names_the_fix(attempt, caplog):
    assert attempt("abc") == [401, 401, 401]
    [warning] = caplog.messages
    assert "missed a failed login" in warning
    assert "needs_body=True" in warning


def test_the_fix_locks_the_guesser_out(attempt, caplog):
    assert attempt("abc", needs_body=True) == [401, 401, 429]
    assert caplog.messages == []


def test_a_401_from_the_view_is_counted_and_no_reason_to_warn(attempt, caplog):
    assert attempt(["right"] * 3, view_status=401) == [401, 401, 429]
    assert caplog.messages == []


@pytest.mark.parametrize("count_if", [lambda status: status < 500, lambda status: status == 404])
def test_a_limit_that_is_no_lockout_may_well_follow_the_login(attempt, caplog, count_if):
    assert attempt("abc", count_if=count_if) == [401, 401, 401]
    assert caplog.messages == []
