"""Calls apps in process and times them. Every response must be a 200."""

import asyncio
import io
import operator
import statistics
import time
from collections import Counter

import flask

from tests.support import wire

_loop = asyncio.new_event_loop()  # One for all, since the peers' Redis clients belong to it.


def microseconds(app, calls):
    """The mean time of a call. Building the requests is not counted."""
    if isinstance(app, flask.Flask):
        seconds, statuses = _time_wsgi(app, calls)
    else:
        seconds, statuses = _loop.run_until_complete(_time_asgi(app, calls))
    if statuses != [200] * len(calls):
        raise RuntimeError(f"Expected only 200s, but got {Counter(statuses)}")
    return seconds / len(calls) * 1e6


def in_turns(contenders, *, calls=500, rounds=60):
    """Each `(app, workload)`'s time in each round."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, (app, workload) in contenders.items():
            times[name].append(microseconds(app, [workload() for _ in range(calls)]))
            time.sleep(0.03)  # A peer's sweeper thread must not run into the next one's turn.
    return times


def added(guarded, bare):
    """Each round is held against its neighbour, since a shared machine's speed drifts."""
    return statistics.median(map(operator.sub, guarded, bare))


def scope_of(call):
    return wire.scope_of(_as_sent(call))


def environ_of(call):
    return wire.environ_of(_as_sent(call), io.BytesIO(call.body))


def _as_sent(call):
    return wire.Sent(call.method, call.path, list(call.headers.items()), call.body)


async def _time_asgi(app, calls):
    waiting, statuses = [(scope_of(call), call.body) for call in calls], []

    async def receive():
        return {"type": "http.request", "body": body, "more_body": False}

    async def send(message):
        if message["type"] == "http.response.start":
            statuses.append(message["status"])

    began = time.perf_counter()
    while waiting:
        scope, body = waiting.pop()
        await app(scope, receive, send)
    return time.perf_counter() - began, statuses


def _time_wsgi(app, calls):
    waiting, statuses = [environ_of(call) for call in calls], []

    def start_response(status, headers, exc_info=None):
        statuses.append(int(status[:3]))

    began = time.perf_counter()
    while waiting:
        body = app(waiting.pop(), start_response)
        b"".join(body)
        body.close()
    return time.perf_counter() - began, statuses
