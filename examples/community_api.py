"""A forum's API, which sends webhooks and receives them. Flask, `nested`.

WEBHOOK_SECRET=s3cret gunicorn examples.community_api:app --threads 8
"""

import os
import time
import uuid
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

import httpx
from flask import Flask, request

from resilience_kit import (
    CircuitBreaker,
    Env,
    Idempotency,
    Kit,
    RateLimit,
    Signature,
    errors,
    keys,
    request_id,
    schemes,
)
from resilience_kit.adapters.flask import install, protect
from resilience_kit.adapters.webhooks import Delivery, WebhookSender

SEARCH_URL = os.environ.get("SEARCH_URL", "http://127.0.0.1:9200/search")
SUBSCRIBER_URL = os.environ.get("SUBSCRIBER_URL", "http://127.0.0.1:8000/webhooks")

kit = Kit(
    RateLimit("10/second", key=keys.endpoint),
    dialect="nested",
    exceptions={httpx.HTTPError: errors.BadGatewayError("Search is not working")},
)
app = Flask(__name__)
install(app, kit)

search_breaker = CircuitBreaker("search")
search_client = httpx.Client(timeout=2)

signature = Signature(schemes.timestamped(), Env("WEBHOOK_SECRET"))
sender = WebhookSender(signature, allow_private="127.0.0.1/32")  # The subscriber is this app.
outbox = ThreadPoolExecutor()  # A restart loses these. docs/webhooks.md shows a job queue.
deliveries: dict[str, Future[Delivery]] = {}
received: list[Any] = []


def success(data: object, status: int = 200) -> tuple[dict[str, object], int]:
    return {"data": data, "request_id": request_id(), "timestamp": int(time.time() * 1000)}, status


@search_breaker
def search_index(words: str) -> Any:
    return search_client.get(SEARCH_URL, params={"q": words}).raise_for_status().json()


@app.get("/search")
def search():
    return success(search_index(request.args.get("q", "")))


@app.post("/posts")
@protect(Idempotency())
def create_post():
    body = request.get_json()
    if not (isinstance(body, dict) and isinstance(body.get("title"), str)):
        raise errors.ValidationError(errors={"title": "A post needs a title"})
    id = uuid.uuid4().hex
    post = {"id": id, "title": body["title"]}
    event = {"event": "post.created", "post": post}
    deliveries[id] = outbox.submit(copy_context().run, sender.send, SUBSCRIBER_URL, event)
    return success(post, 201)


@app.get("/posts/<id>/webhook")
def webhook_status(id: str):
    if id not in deliveries:
        raise errors.NotFoundError("There is no such post")
    if not deliveries[id].done():
        return success({"status": "PENDING"})
    delivery = deliveries[id].result()
    return *success({"status": delivery.status}), delivery.status_headers


@app.post("/webhooks")
@protect(signature, Idempotency(header="X-Webhook-Idempotency-Key", required=True))
def receive_webhook():
    received.append(request.get_json())
    return success({"number": len(received)})


@app.get("/webhooks")
def list_webhooks():
    return success(received)
