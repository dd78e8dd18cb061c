import pytest

from resilience_kit import CircuitBreaker, Idempotency, Kit, RateLimit, errors
from tests.support.apps import Handler, Reply


def test_a_circuit_opens_on_its_paths_and_recovers(build, clock):
    seen, breaker = [], CircuitBreaker("pay", paths="/pay")
    pay = Handler(ValueError(), Reply(502), errors.ServiceUnavailableError(), b"ok")
    kit = Kit(breaker, clock=clock, on_event=seen.append)
    client = build(kit, routes={"/pay": pay, "/other": Handler()})
    assert [client.get("/pay").status_code for _ in "abc"] == [500, 502, 503]
    clock.advance(15)
    refused = client.get("/pay")
    assert (refused.status_code, refused.code, pay.runs) == (503, "circuit_open", 3)
    assert refused.headers["x-circuitbreaker-state"] == "OPEN"
    assert refused.headers["retry-after"] == "45"
    assert client.get("/other").status_code == 200
    clock.advance(45)
    assert [client.get("/pay").text for _ in "ab"] == ["ok", "ok"]
    assert [event.new for event in seen] == ["OPEN", "HALF_OPEN", "CLOSED"]


@pytest.mark.parametrize("result", [Reply(404), errors.BadRequestError()])
def test_4xx_are_not_failures(build, result):
    breaker = CircuitBreaker(paths="/*", failures=1)
    build(Kit(breaker), Handler(result)).get()
    assert breaker.state == "CLOSED"


def test_failure_if_sees_what_was_raised_or_returned(build):
    seen = []
    breaker = CircuitBreaker(paths="/*", failures=1, failure_if=lambda error: seen.append(error))
    client = build(Kit(breaker), Handler(b"ok", KeyError(), errors.ConflictError(), Reply(502)))
    for _ in range(4):
        client.get()
    assert [type(error) for error in seen] == [
        KeyError,
        errors.ConflictError,
        errors.BadGatewayError,
    ]
    assert breaker.state == "CLOSED"


def test_what_a_later_guard_answers_says_nothing_of_the_dependency(build, clock):
    breaker = CircuitBreaker(paths="/*", failures=1, successes=1, probes=1)
    client = build(Kit(breaker, Idempotency(), clock=clock), Handler(b"ok", Reply(500)))
    client.post(key="a"), client.post(key="b")
    clock.advance(60)
    assert [client.post(key="a").text for _ in "ab"] == ["ok", "ok"]
    assert breaker.state == "HALF_OPEN"


def test_an_open_circuit_does_not_lock_a_key(build, clock):
    kit = Kit(Idempotency(), CircuitBreaker(paths="/*", failures=1), clock=clock)
    client = build(kit, Handler(Reply(500), b"ok"))
    client.post(key="a")
    assert client.post(key="b").code == "circuit_open"
    clock.advance(60)
    assert client.post(key="b").text == "ok"


def test_a_listener_that_raises_changes_nothing(build, caplog):
    seen = []
    guards = RateLimit("2/hour"), CircuitBreaker(paths="/*", failures=1)
    client = build(Kit(*guards, on_event=[lambda event: 1 / 0, seen.append]), Handler(Reply(502)))
    assert [client.get().status_code for _ in "abc"] == [502, 503, 429]
    assert len(seen) == caplog.text.count("listener failed") == 2
