"""A service for real servers to run, as `asgi` (FastAPI) and as `wsgi` (Flask)."""

import uuid

from resilience_kit import Idempotency, Kit, RateLimit, Signature, schemes
from tests.support.apps import Reply, build

signature = Signature(schemes.timestamped(), "secret", paths="/echo")


def broken(chunks):
    yield from chunks
    raise ValueError("hunter2")


ROUTES = {
    "/echo": lambda body: body + uuid.uuid4().bytes,
    "/limited": lambda body: b"ok",
    "/crash": lambda body: 1 / 0,
    "/mid-stream": lambda body: Reply(body=broken([b"first"])),
    "/first-chunk": lambda body: Reply(body=broken([])),
}


def _app(adapter):
    kit = Kit(RateLimit("20/hour", paths="/limited"), signature, Idempotency(), max_body=2**20)
    return build(adapter, kit, routes=ROUTES).app


asgi, wsgi = _app("fastapi"), _app("flask")
