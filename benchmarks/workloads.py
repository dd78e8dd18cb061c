"""A read is a GET from one of many callers. A write is a signed 1 KiB POST with a new key."""

import base64
import hmac
import itertools
import os
import time
from typing import NamedTuple

SECRET = b"s" * 32
RATE = "100000/minute"
BODY = b'{"pad":"%b"}' % (b"x" * 1014)

_serial = itertools.count()


class Call(NamedTuple):
    method: str
    path: str
    headers: dict[str, str]
    body: bytes = b""


def read(callers=1000, path="/orders"):
    caller = f"k{next(_serial) % callers}"
    headers = {"host": "t", "user-agent": "bench", "accept": "*/*", "x-api-key": caller}
    return Call("GET", path, headers)


def write(callers=1000, body=BODY):
    key, now = f"msg_{os.urandom(8).hex()}", str(int(time.time()))
    digest = hmac.digest(SECRET, f"{key}.{now}.".encode() + body, "sha256")
    headers = read(callers).headers | {
        "content-type": "application/json",
        "content-length": str(len(body)),
        "idempotency-key": key,
        "webhook-id": key,
        "webhook-timestamp": now,
        "webhook-signature": f"v1,{base64.b64encode(digest).decode()}",
    }
    return Call("POST", "/orders", headers, body)
