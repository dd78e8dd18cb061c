"""A service whose side effect must happen once for each order."""

import asyncio

from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from resilience_kit import Idempotency, Kit, Signature, schemes
from resilience_kit.adapters.starlette import install

SECRET = "till-secret"
ledger = []


async def charge(request):
    order = (await request.json())["order"]
    ledger.append(order)
    receipt = len(ledger) - 1
    await asyncio.sleep(0)
    return JSONResponse({"order": order, "receipt": receipt}, 201)


async def audit(request):
    return JSONResponse(ledger)


app = Starlette(routes=[Route("/charges", charge, methods=["POST"]), Route("/ledger", audit)])
install(app, Kit(Signature(schemes.timestamped(), SECRET, methods="POST"), Idempotency()))
