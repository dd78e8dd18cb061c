"""The response's side of an ASGI layer."""

from __future__ import annotations

from resilience_kit import Response
from resilience_kit._exchange import Exchange
from resilience_kit._flow import Rest, arun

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
    held: list[Message] | None = None

    async def send(self, message: Message) -> None:
        """The `send` that the app is given."""
        if self.started:
            if self.watchers and message["type"] == "http.response.body":
                done = self.record(message.get("body", b""), not message.get("more_body"))
                if done and (rest := self.settle()):
                    await arun(rest)
        elif self.held or message.get("status") == 500:
            return await self._hold(message)
        elif message["type"] in _STARTS:
            message, rest = self._start(message)
            if rest:
                await arun(rest)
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
            if rest := self.settle():
                await arun(rest)
        finally:
            if self.watchers:
                await self.finish()

    def _start(self, message: Message) -> tuple[Message, Rest]:
        """The message to pass on, and what must be done first."""
        own, done = message.get("headers", ()), False
        if self.watchers:
            own = list(own)
            done = self.begin(_STARTS[message["type"]] or message["status"], own)
        self.started = True
        stamps = self.stamps() if self.outer is None else {}
        headers = []  # A new list, since compression further out edits it in place.
        for header in own:
            if header[0].lower() not in stamps:
                headers.append(header)
        headers += stamps.items()
        return {**message, "headers": headers}, self.settle() if done else ()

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
        start, rest = self._start(messages[0])
        if rest:
            await arun(rest)
        await self.downstream(start)
        for message in messages[1:]:
            await self.send(message)
