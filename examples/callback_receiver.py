"""A help desk takes signed replies and callbacks from its chat provider. FastAPI, `flat`.

CALLBACK_SECRET=s3cret uvicorn examples.callback_receiver:app
"""

import asyncio
import os
from dataclasses import dataclass, field

from fastapi import FastAPI
from pydantic import BaseModel, Field

from resilience_kit import Env, Idempotency, Kit, RateLimit, Signature, errors, keys, schemes
from resilience_kit.adapters.fastapi import install
from resilience_kit.adapters.fetch import Fetcher


class TicketNotFound(errors.NotFoundError):
    code, message = "ticket_not_found", "There is no such ticket"


class TicketClosed(errors.ConflictError):
    code, message = "ticket_closed", "The ticket is closed"


class DeliveryUnavailable(errors.ServiceUnavailableError):
    code, message = "delivery_unavailable", "The ticket's channel is down. Try again later."


@dataclass
class Ticket:
    is_open: bool = True
    channel_is_up: bool = True
    messages: list[str] = field(default_factory=list)


class Reply(BaseModel):
    text: str = Field(min_length=1)


class Attachment(BaseModel):
    url: str
    name: str | None = None
    mime: str | None = None
    size: int | None = None


class Callback(Reply):
    ticket_id: str
    attachments: list[Attachment] = Field(default=[], max_length=10)


tickets = {"T1": Ticket(), "T2": Ticket(is_open=False), "T3": Ticket(channel_is_up=False)}

fetcher = Fetcher(
    os.environ.get("ATTACHMENT_FOLDER", "attachments"),
    allow_hosts=os.environ.get("ATTACHMENT_HOSTS", "").split(),
    allow_private=os.environ.get("ATTACHMENT_NETWORKS", "").split() or False,
)

SIGNED = ["/tickets/{id}/replies", "/callbacks"]
signature = Signature(
    schemes.timestamped("X-Desk-Signature", "X-Desk-Timestamp"),
    Env("CALLBACK_SECRET"),
    paths=SIGNED,
)
standard = Env("API_RATE_LIMIT_STANDARD", default="60/minute")
kit = Kit(
    signature,  # First, so that strangers cannot spend the one quota.
    RateLimit(standard, key=keys.everyone, label="standard", paths=SIGNED),
    Idempotency(),
)
app = FastAPI(title="Callback receiver")
install(app, kit)


def open_ticket(id: str) -> Ticket:
    if id not in tickets:
        raise TicketNotFound
    if not tickets[id].is_open:
        raise TicketClosed
    return tickets[id]


@app.post("/tickets/{id}/replies", status_code=201)
async def reply(id: str, body: Reply) -> dict[str, object]:
    ticket = open_ticket(id)
    if not ticket.channel_is_up:
        raise DeliveryUnavailable(headers={"Retry-After": "30"})
    ticket.messages.append(body.text)
    return {"ok": True, "message_number": len(ticket.messages)}


@app.post("/callbacks")
async def callback(body: Callback) -> dict[str, object]:
    ticket = open_ticket(body.ticket_id)
    results = await asyncio.gather(
        *(fetcher.afetch(a.url, mime=a.mime, name=a.name, size=a.size) for a in body.attachments)
    )
    ticket.messages.append(body.text)
    files = [{"name": file.name, "stored": file.ok, "reason": file.reason} for file in results]
    return {"ok": True, "message_number": len(ticket.messages), "attachments": files}
