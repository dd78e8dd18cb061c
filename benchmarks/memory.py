"""Memory under floods of addresses and large bodies, as tracemalloc counts it."""

import asyncio
import contextlib
import io
import logging
import time
import tracemalloc
from ipaddress import IPv4Address

import fastapi
import flask

from resilience_kit import Kit, RateLimit
from resilience_kit.stores import MemoryStore
from resilience_kit.testing import FakeClock

from . import stacks, workloads
from .drivers import environ_of, scope_of

MIB, PIECE = 2**20, 2**16


def bounds():
    """Memory, in MiB"""
    _addresses()
    for name, build, send in [("FastAPI", _fastapi, _to_asgi), ("Flask", _flask, _to_wsgi)]:
        app = build()
        send(app, workloads.write(), 0)
        upload = workloads.read(path="/upload")._replace(method="PUT")
        upload.headers["content-length"] = str(1024 * MIB)
        with _traced():
            send(app, upload, 1024 * MIB)
            size = send(app, workloads.read(path="/download"), 0)
            print(f"  {name}: {size // MIB} MiB up and down unguarded, peak {_held()[1]:.2f}")
        for size in (1, 2, 4, 8):
            calls = [workloads.write(body=bytes(size * MIB)) for _ in range(6)]
            with _traced():
                send(app, calls.pop(), 0)
                peak = _held()[1]
            ms = min(_milliseconds(send, app, call, 0) for call in calls)
            print(f"  {name}: signed, keyed body of {size}: peak {peak:.2f}, {ms:.1f} ms")


def _addresses():
    clock, store = FakeClock(), MemoryStore()
    limit = RateLimit("10/minute")
    Kit(limit, store=store, clock=clock)
    logging.getLogger("resilience_kit").setLevel(logging.ERROR)  # It warns that it is full.
    with _traced():
        for number in range(1_000_000):
            limit.hit(str(IPv4Address(0x0A000000 + number)))
        print(f"  a million addresses: {len(store):,} quotas, peak {_held()[1]:.1f}")
        for number in range(1000):
            clock.advance(0.1 if number else 61)
            limit.hit(f"later {number % 100}")
        print(f"  1,000 requests after they expire: {len(store):,} quotas, {_held()[0]:.1f}")


def _fastapi():
    app = stacks.fastapi_kit()

    @app.put("/upload")
    async def upload(request: fastapi.Request):
        return sum([len(piece) async for piece in request.stream()])

    @app.get("/download")
    async def download():
        async def pieces():
            for _ in range(1024 * MIB // PIECE):
                yield bytes(PIECE)

        return fastapi.responses.StreamingResponse(pieces())

    return app


def _flask():
    app = stacks.flask_kit()

    @app.put("/upload")
    def upload():
        return str(sum(map(len, iter(lambda: flask.request.stream.read(PIECE), b""))))

    @app.get("/download")
    def download():
        return (bytes(PIECE) for _ in range(1024 * MIB // PIECE))

    return app


class _Source(io.RawIOBase):
    """`body`, and then `zeros` bytes that are made as they are read."""

    def __init__(self, body, zeros):
        self.body, self.left = io.BytesIO(body), len(body) + zeros

    def readinto(self, buffer):
        size = self.body.readinto(buffer) or min(len(buffer), self.left)
        self.left -= size
        return size


def _to_asgi(app, call, zeros):
    source, sizes = _Source(call.body, zeros), []

    async def receive():
        return {"type": "http.request", "body": source.read(PIECE), "more_body": source.left > 0}

    async def send(message):
        _check(message.get("status", 200))
        sizes[:] = [sum(sizes) + len(message.get("body", b""))]

    asyncio.run(app(scope_of(call), receive, send))
    return sizes[0]


def _to_wsgi(app, call, zeros):
    environ = environ_of(call) | {"wsgi.input": _Source(call.body, zeros)}
    with contextlib.closing(app(environ, lambda status, _: _check(int(status[:3])))) as body:
        return sum(map(len, body))


def _check(status):
    if status != 200:
        raise RuntimeError(f"Expected a 200, but got {status}")


def _milliseconds(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return (time.perf_counter() - began) * 1000


@contextlib.contextmanager
def _traced():
    tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()


def _held():
    """Now, and at the peak."""
    return [size / MIB for size in tracemalloc.get_traced_memory()]
