"""The response's side of an ASGI layer."""

from __future__ import annotations

from resilience_kit import Response
from resilience_kit._exchange import Exchange
from resilience_kit._flow import arun

from ._asgi_request import ASGIRequest, Message, Send

# The messages that begin a response, with the status of those that carry none.
_STARTS = {
    "http.response.start": None,
    "websocket.http.response.start": None,
    "websocket.accept": 101,
    "websocket.close": 403,
}
_STOCK_CRASH_PAGE = b"Internal Server Error"


class ASGIExchange(Exchange):
    request: ASGIRequest
    downstream: Send
    started = False
    held: list[Message] | None = None

    async def send(self, message: Message) -> None:
        """The `send` that the app is given."""
        if self.started:
            if self.watchers and message["type"] == "http.response.body":
                last = not message.get("more_body", False)
                if self.record(message.get("body", b""), last):
                    await arun(self.settle())
        elif self.held or message.get("status") == 500:
            return await self._hold(message)
        elif message["type"] in _STARTS:
            message, done = self._start(message)
            if done:
                await arun(self.settle())
        await self.downstream(message)

    async def answer(self, response: Response) -> None:
        """Send a response of the kit's own."""
        scope, prefix = self.request._scope, ""
        if scope["type"] == "websocket":
            if "websocket.http.response" not in (scope.get("extensions") or ()):
                return await self.send({"type": "websocket.close", "code": 1008})
            prefix = "websocket."
        headers = [(name.lower(), value) for name, value in response._raw_headers]
        start = {"type": f"{prefix}http.response.start", "status": response.status}
        await self._release([start | {"headers": headers}])
        await self.send({"type": f"{prefix}http.response.body", "body": response.body})

    async def release(self) -> None:
        """Send what was held back after all."""
        held, self.held = self.held or [], None
        await self._release(held)

    async def finish(self) -> None:
        """Settle every watcher, even in a task where each `await` is cancelled."""
        try:
            await arun(self.settle())
        finally:
            if self.watchers:
                await self.finish()

    def _start(self, message: Message) -> tuple[Message, bool]:
        """The message to pass on, and whether the watchers must be settled first."""
        done = False
        if self.watchers:
            # A copy, since compression further out edits the list in place.
            headers = list(message.get("headers", ()))
            message = {**message, "headers": headers[:]}
            done = self.begin(_STARTS[message["type"]] or message["status"], headers)
        self.started = True
        if self.outer is None:
            stamps, names = self.stamps()
            stamps[:0] = [
                pair for pair in message.get("headers", ()) if pair[0].lower() not in names
            ]
            message = {**message, "headers": stamps}
        return message, done

    async def _hold(self, message: Message) -> None:
        """Starlette sends a bare 500 and then raises. Keep that back, to put the envelope there."""
        if self.held:
            stock = message.get("body") == _STOCK_CRASH_PAGE and not message.get("more_body")
        else:
            message = {**message, "headers": list(message.get("headers", ()))}
            stock = (b"content-length", b"%d" % len(_STOCK_CRASH_PAGE)) in message["headers"]
        self.held = [*(self.held or ()), message]
        if not stock:
            await self.release()

    async def _release(self, messages: list[Message]) -> None:
        start, done = self._start(messages[0])
        if done:
            await arun(self.settle())
        await self.downstream(start)
        for message in messages[1:]:
            await self.send(message)
