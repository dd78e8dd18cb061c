"""What the tests run under uvicorn and gunicorn. Each run of a handler is a line in a file."""

import os
import secrets
import time
from pathlib import Path

from resilience_kit import Idempotency, Kit, RateLimit, Signature, schemes
from resilience_kit.stores._open import open_store

FOLDER = Path(os.environ["KIT_FOLDER"])


def make_kit():
    store = open_store(os.environ["KIT_STORE"])
    if os.environ["KIT_PRELOAD"]:
        store.tripped("so that the fork finds a live connection", time.time())
    return Kit(
        RateLimit("100/hour", paths="/limited"),
        Signature(schemes.timestamped(), "hook-secret", once=True, paths="/hook"),
        Idempotency(lease=float(os.environ["KIT_LEASE"]), paths="/gated"),
        Idempotency(paths="/order"),
        store=store,
    )


def handle(name, key):
    with (FOLDER / "runs").open("a") as runs:
        runs.write(f"{key or name} {os.getpid()}\n")
    while name == "gated" and not (FOLDER / key).exists():
        time.sleep(0.02)
    return {"pid": os.getpid(), "receipt": secrets.token_hex(8)}


def asgi():
    from fastapi import FastAPI, Request

    from resilience_kit.adapters.fastapi import install

    app = FastAPI()

    @app.post("/{name}")
    def view(name: str, request: Request):
        return handle(name, request.headers.get("idempotency-key"))

    install(app, make_kit())
    return app


def wsgi():
    from flask import Flask, request

    from resilience_kit.adapters.flask import install

    app = Flask(__name__)

    @app.post("/<name>")
    def view(name):
        return handle(name, request.headers.get("idempotency-key"))

    install(app, make_kit())
    return app
