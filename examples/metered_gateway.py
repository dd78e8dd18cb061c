"""Sells calls to an upstream API for credit, which callers top up. Starlette, `compact`.

UPSTREAM_URL=http://127.0.0.1:9001 BILLING_URL=http://127.0.0.1:9002 \
    uvicorn examples.metered_gateway:app
"""

import hashlib
import os
from dataclasses import dataclass

import httpx
from starlette.applications import Starlette
from starlette.requests import Request as StarletteRequest
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from resilience_kit import (
    ApiKey,
    Guard,
    Idempotency,
    Kit,
    RateLimit,
    Request,
    caller_of,
    errors,
    keys,
)
from resilience_kit.adapters.forward import Forwarder
from resilience_kit.adapters.starlette import install, protect

UPSTREAM_URL = os.environ.get("UPSTREAM_URL", "http://127.0.0.1:9001")
BILLING_URL = os.environ.get("BILLING_URL", "http://127.0.0.1:9002")


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True)
class Key:
    name: str
    revoked: bool = False


api_keys = {
    digest("key-ada"): Key("ada"),
    digest("key-bob"): Key("bob"),
    digest("key-old"): Key("old", revoked=True),
}
credit = {"ada": 1000, "bob": 0}


async def find_caller(presented: str) -> str | None:
    key = api_keys.get(digest(presented))
    if key and key.revoked:
        raise errors.ForbiddenError("This API key has been revoked", code="API_KEY_REVOKED")
    return key.name if key else None


class SpendCredit(Guard):
    refuses_with = (402,)

    async def check(self, request: Request) -> None:
        if credit[request.caller] < 1:
            raise errors.PaymentRequiredError("Top up first", code="INSUFFICIENT_BALANCE")
        credit[request.caller] -= 1


class CardDeclined(Exception):
    """The billing back end's own."""


async def charge_card(account: str, key: str) -> None:
    """After a time-out the card may have been charged, so the back end gets a key as well."""
    headers = {"Idempotency-Key": digest(f"{account} {key}")}
    response = await billing.post("/charges", json={"account": account}, headers=headers)
    if response.status_code == 402:
        raise CardDeclined
    response.raise_for_status()


@protect(SpendCredit())
async def relay(request: StarletteRequest) -> Response:
    return await forwarder.aforward(request, UPSTREAM_URL, path=request.path_params["rest"])


@protect(Idempotency(required=True))
async def top_up(request: StarletteRequest) -> Response:
    account = caller_of(request)
    await charge_card(account, request.headers["Idempotency-Key"])
    credit[account] += 100
    return JSONResponse({"credit": credit[account]}, 201)


billing = httpx.AsyncClient(base_url=BILLING_URL, timeout=2)
forwarder = Forwarder(allow_hosts=httpx.URL(UPSTREAM_URL).host, allow_private=True)

kit = Kit(
    RateLimit("6000/minute"),  # By address, which slows the guessing of keys.
    ApiKey(find_caller),
    RateLimit(os.environ.get("KEY_QUOTA", "60/minute"), key=keys.caller, label="key"),
    dialect="compact",
    exceptions={
        CardDeclined: errors.PaymentRequiredError("The card was declined", code="CARD_DECLINED"),
        httpx.TimeoutException: errors.GatewayTimeoutError(code="BILLING_TIMEOUT"),
        httpx.HTTPError: errors.BadGatewayError(code="BILLING_UNAVAILABLE"),
    },
)
app = Starlette(
    routes=[
        Route("/v1/{rest:path}", relay, methods=["GET", "POST"]),
        Route("/billing/top-ups", top_up, methods=["POST"]),
    ]
)
install(app, kit)
