"""Seeded random histories, held against `limits` and against models too simple to be wrong."""

import contextvars
import random
import types

import limits
import limits.storage.memory
import pytest

from resilience_kit import CircuitBreaker, Idempotency, RateLimit, Request, Response, errors

SEEDS = range(40)


def admitted(take):
    try:
        take()
    except errors.TooManyRequestsError as refusal:
        return False, int(refusal.headers["Retry-After"])
    return True, 0


@pytest.mark.parametrize("seed", SEEDS)
def test_the_window_agrees_with_limits(seed, clock, monkeypatch):
    dice = random.Random(seed)
    rate = f"{dice.randint(3, 9)}/{dice.randint(1, 5)} seconds;{dice.randint(9, 40)}/minute"
    monkeypatch.setattr(limits.storage.memory, "time", types.SimpleNamespace(time=clock.time))
    storage = limits.storage.MemoryStorage()
    storage.timer.cancel()
    storage.timer = types.SimpleNamespace(is_alive=lambda: True)  # No sweeper thread.
    oracle, items = limits.strategies.MovingWindowRateLimiter(storage), limits.parse_many(rate)
    ours, wait = RateLimit(rate, clock=clock), 0
    for _ in range(300):
        if not wait:
            key, cost = dice.choice("ab"), dice.randint(1, 3)
        # Never a whole period after a hit: `limits` counts it at that instant, and we do not.
        clock.advance((wait or dice.choice([0, 0.1, 0.4, 2])) + 0.0001)
        expected = all(oracle.test(item, key, cost=cost) for item in items)
        for item in items if expected else ():
            oracle.hit(item, key, cost=cost)
        passed, retry_after = admitted(lambda: ours.hit(key, cost=cost))  # noqa: B023
        assert passed == expected
        assert passed or not wait, "waiting for Retry-After was not enough"
        wait = retry_after * (dice.random() < 0.2)


class ModelBreaker:
    def __init__(self, trips):
        self.trips = trips
        self.become("CLOSED", 0)

    def become(self, state, now):
        self.state, self.since, self.calls, self.results = state, now, {}, []

    def tick(self, now):
        if self.state == "OPEN" and now - self.since >= 10:
            self.become("HALF_OPEN", now)

    def enter(self, call, now):
        if self.state == "HALF_OPEN":
            self.calls = {c: began for c, began in self.calls.items() if now - began < 10}
        if self.state == "OPEN" or (self.state == "HALF_OPEN" and len(self.calls) >= 2):
            return False
        self.calls[call] = now
        return True

    def leave(self, call, result, now):
        began = self.calls.pop(call, None)
        if began is None or result == "cancelled":
            return
        if self.state == "CLOSED":
            self.results.append((result == "failed", now - began > 3))
            if self.trips(self.results):
                self.become("OPEN", now)
        elif result == "failed":
            self.become("OPEN", now)
        elif result == "fine":
            self.results.append(result)
            if len(self.results) == 2:
                self.become("CLOSED", now)


def three_in_a_row(results):
    return [failed for failed, _ in results[-3:]] == [True] * 3


def half_failed_or_most_slow(results):
    last = results[-6:]
    failed, slow = map(sum, zip(*last, strict=True))
    return len(last) >= 4 and (failed >= len(last) * 0.5 or slow * 10 >= len(last) * 6)


RAISED = {
    "fine": None,
    "failed": OSError(),
    "4xx": errors.NotFoundError(),
    "cancelled": SystemExit(),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("by_rate", [False, True])
def test_the_breaker_agrees_with_its_model(seed, by_rate, clock):
    dice, options = (
        random.Random(seed),
        {"open_for": 10, "probes": 2, "successes": 2, "clock": clock},
    )
    ours = (
        CircuitBreaker.by_rate(window=6, min_calls=4, **options)
        if by_rate
        else CircuitBreaker(**options)
    )
    model, running = ModelBreaker(half_failed_or_most_slow if by_rate else three_in_a_row), []
    for _ in range(400):
        clock.advance(dice.choice([0, 0, 1, 4]))
        now = clock.monotonic()
        model.tick(now)
        assert ours.state == model.state
        if running and dice.random() < 0.55:
            call = running.pop(dice.randrange(len(running)))
            result = dice.choice(["fine", "failed", *RAISED])
            call.run(ours.__exit__, None, RAISED[result], None)
            model.leave(id(call), result, now)
        elif model.enter(id(call := contextvars.Context()), now):
            call.run(ours.__enter__)
            running.append(call)
        else:
            with pytest.raises(errors.CircuitOpenError):
                call.run(ours.__enter__)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("on_abandoned", ["retry", "hold"])
def test_an_idempotency_record_agrees_with_its_model(seed, on_abandoned, clock):
    dice = random.Random(seed)
    guard = Idempotency(ttl=50, lease=10, max_response=8, on_abandoned=on_abandoned, clock=clock)
    records = {}  # Key: (body, what a repeat gets, when it may be taken over, when it is gone).

    def expectation(key, body, now):
        known, repeat, free_at, gone_at = records.get(key, (None, None, 0, 0))
        if now >= gone_at or (known == body and now >= free_at and on_abandoned == "retry"):
            return "runs"
        return repeat if known == body else "idempotency_key_conflict"

    def send(depth):
        clock.advance(dice.choice([0, 1, 9, 20]))
        key, body, forever = dice.choice("abc"), dice.choice([b"1", b"1", b"2"]), float("inf")
        expected, seen = expectation(key, body, clock.monotonic()), []

        def handler(request):
            seen.append("runs")
            records[key] = (body, "idempotency_in_progress", forever, forever)
            if depth < 2 and dice.random() < 0.5:
                send(depth + 1)
            now, fate = (
                clock.monotonic(),
                dice.choice(["ok", "ok", "large", "error", "crash", "cancel"]),
            )
            del records[key]
            if fate == "cancel":
                records[key] = (body, "idempotency_in_progress", now + 10, now + 60)
                raise SystemExit
            if fate == "crash":
                raise OSError
            reply = dice.randbytes(9 if fate == "large" else 8)
            if fate != "error":
                repeat = reply if fate == "ok" else "idempotency_response_unavailable"
                records[key] = (body, repeat, forever, now + 50)
            return Response(503 if fate == "error" else 200, body=reply)

        try:
            seen.append(
                guard.run(
                    Request("PUT", "/", headers={"Idempotency-Key": key}, body=body), handler
                ).body
            )
        except errors.ConflictError as refusal:
            seen.append(refusal.code)
        except (OSError, SystemExit):
            pass
        assert seen[0] == expected

    for _ in range(200):
        send(0)
