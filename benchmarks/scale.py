"""Whether a request costs more as callers, keys and routes grow in number."""

import functools
import itertools

import fastapi

from resilience_kit import Kit, RateLimit, keys
from resilience_kit.adapters.fastapi import install, protect
from resilience_kit.stores import MemoryStore
from resilience_kit.testing import FakeClock

from . import stacks, workloads
from .drivers import added, in_turns, microseconds


def flatness():
    """Microseconds added to the bare FastAPI app, with few and with many"""
    for title, build, many in [
        ("callers", _with_callers, 100_000),
        ("live idempotency keys", _with_keys, 100_000),
        ("routes, each with @protect", _with_routes, 500),
    ]:
        contenders = {}
        for count in (100, many):
            guarded, bare, workload = build(count)
            contenders |= {(count, "kit"): (guarded, workload), (count, "bare"): (bare, workload)}
        times = in_turns(contenders, rounds=40)
        few, more = (added(times[count, "kit"], times[count, "bare"]) for count in (100, many))
        print(f"  {title}: 100 +{few:.1f}, {many:,} +{more:.1f}; {more / few:.2f}x", flush=True)


def _with_callers(count):
    app, workload = stacks.fastapi_kit(), functools.partial(workloads.read, count)
    microseconds(app, [workload() for _ in range(count)])
    return app, stacks.fastapi_bare(), workload


def _with_keys(count):
    """Time moves so that one key expires for each that is added."""
    store = _AgingStore(24 * 3600 / count)
    app = stacks.fastapi_kit(store)
    microseconds(app, [workloads.write(100) for _ in range(count)])
    return app, stacks.fastapi_bare(), functools.partial(workloads.write, 100)


class _AgingStore(MemoryStore):
    def __init__(self, step):
        super().__init__()
        self.clock, self.step = FakeClock(), step

    def hit(self, key, windows, cost, now):
        self.clock.advance(self.step)
        return super().hit(key, windows, cost, self.clock.time())

    def claim(self, *arguments):
        return super().claim(*arguments[:-1], self.clock.time())

    def save(self, *arguments):
        return super().save(*arguments[:-1], self.clock.time())


def _with_routes(count):
    """The first ten are called: FastAPI's own search of 500 routes would drown the kit's cost."""
    guarded, bare = fastapi.FastAPI(), fastapi.FastAPI()
    install(guarded, Kit())
    for number in range(count):

        async def view(id: str):
            return fastapi.Response(stacks.OK)

        limit = RateLimit(workloads.RATE, key=keys.endpoint)
        guarded.get(f"/things{number}/{{id}}")(protect(limit)(view))
        bare.get(f"/things{number}/{{id}}")(view)
    ids = itertools.count()

    def workload():
        id = next(ids)
        return workloads.read(path=f"/things{id % 10}/{id}")

    return guarded, bare, workload
