"""The testing tools, used as an app's own tests would use them."""

import logging

import fastapi
import flask
import pytest
from fastapi.testclient import TestClient

from resilience_kit import (
    CircuitBreaker,
    Idempotency,
    Kit,
    RateLimit,
    Signature,
    errors,
    events,
    request_id,
    schemes,
)
from resilience_kit.adapters import fastapi as fastapi_adapter
from resilience_kit.adapters import flask as flask_adapter
from resilience_kit.testing import FakeClock, Sandbox, assert_error, sign, use_request_id
from tests.support.processes import free_port

KEY = {"Idempotency-Key": "k"}


class Service:
    """Its Redis is a loopback port where nothing listens."""

    def __init__(self, framework, dialect="flat"):
        self.signature = Signature(schemes.stripe(), "secret", paths="/hook")
        self.limit, self.breaker, self.runs = RateLimit("1/minute"), CircuitBreaker("db"), 0
        nowhere = f"redis://127.0.0.1:{free_port()}"
        self.kit = Kit(self.signature, Idempotency(store=nowhere), store=nowhere, dialect=dialect)
        is_flask = framework == "flask"
        app, adapter = (
            (flask.Flask("app"), flask_adapter)
            if is_flask
            else (fastapi.FastAPI(), fastapi_adapter)
        )
        adapter.install(app, self.kit)

        @app.post("/hook")
        def hook():
            return "heard"

        @app.post("/pay")
        def pay():
            with self.breaker:
                self.runs += 1
            return "paid"

        @app.get("/limited")
        @adapter.protect(self.limit)
        def limited():
            return request_id()

        self.limited = limited
        self.client = app.test_client() if is_flask else TestClient(app)
        self.body_argument = "data" if is_flask else "content"


@pytest.fixture(params=["fastapi", "flask"])
def service(request):
    return Service(request.param)


@pytest.fixture
def box(service, kit_sandbox):
    return kit_sandbox(service.kit, service.breaker)


def test_a_signed_request_passes_until_time_moves_on(service, box):
    signed = sign(service.signature, "/hook", json={"id": 1})
    options = {"headers": signed.headers, service.body_argument: signed.body}
    assert service.client.post(signed.url, **options).status_code == 200
    box.advance(301)
    assert assert_error(service.client.post(signed.url, **options), "timestamp_skew").details == {
        "drift_ms": 301_000
    }


def test_time_moves_past_a_window_and_a_ttl(service, box):
    def statuses():
        service.client.post("/pay", headers=KEY)
        return service.client.get("/limited").status_code, service.runs

    assert [statuses(), statuses()] == [(200, 1), (429, 1)]
    box.advance(24 * 3600)
    assert statuses() == (200, 2)
    assert [type(event) for event in box.events] == [events.Replayed, events.Limited]


def test_a_circuit_can_be_forced_open(service, box):
    box.open_circuit(service.breaker)
    assert_error(service.client.post("/pay"), "circuit_open", status=503)
    box.advance(60)
    assert service.client.post("/pay").status_code == 200


def test_the_store_can_be_made_to_fail(service, box):
    box.fail_store()
    assert_error(service.client.post("/pay", headers=KEY), "store_unavailable")
    box.fail_store("save")
    assert service.client.post("/pay", headers=KEY).status_code == 200
    box.restore_store()
    assert_error(service.client.post("/pay", headers=KEY), "idempotency_in_progress")
    assert [event.operation for event in box.events[:2]] == ["claim", "save"]


def test_guards_can_be_switched_off(service, box):
    box.disable(Signature, service.limit)
    responses = [service.client.post("/hook"), *(service.client.get("/limited") for _ in "ab")]
    assert [response.status_code for response in responses] == [200] * 3


def test_each_sandbox_starts_afresh_and_leaves_no_trace(service, caplog):
    for _ in range(2):
        with Sandbox(service.kit, service.breaker) as box:
            assert service.client.get("/limited").status_code == 200
            assert service.client.post("/pay", headers=KEY).status_code == 200
            box.open_circuit(service.breaker)
            box.disable(Signature)
    assert (service.runs, caplog.records) == (2, [])
    assert_error(service.client.post("/hook"), "missing_auth_headers")
    with caplog.at_level(logging.CRITICAL):
        assert_error(service.client.post("/pay", headers=KEY), "store_unavailable")
    service.kit.close()


@pytest.mark.parametrize("dialect", ["flat", "nested", "compact", "problem"])
def test_an_error_is_asserted_by_one_code_in_any_dialect(dialect, kit_sandbox):
    service = Service("flask", dialect)
    kit_sandbox(service.kit)
    first, second = (service.client.get("/limited") for _ in "ab")
    assert isinstance(assert_error(second, "rate_limit_exceeded"), errors.TooManyRequestsError)
    for response, code, status in [
        (first, "rate_limit_exceeded", None),
        (second, "not_found", None),
        (second, "rate_limit_exceeded", 503),
    ]:
        with pytest.raises(AssertionError, match="Expected the error"):
            assert_error(response, code, status=status)


def test_a_handler_can_be_called_directly_with_a_request_id(service):
    with use_request_id("req_1"):
        assert service.limited() == "req_1"
    assert service.limited() is None


def test_a_fake_clock_sleeps_at_once_and_only_goes_forward():
    clock = FakeClock(start=100)
    clock.sleep(1.5)
    assert (clock.time(), clock.sleeps) == (101.5, [1.5])
    with pytest.raises(ValueError, match="0 or more"):
        clock.advance(-1)
