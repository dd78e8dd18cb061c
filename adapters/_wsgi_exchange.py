"""The response's side of a WSGI layer."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any
from wsgiref.types import StartResponse

from resilience_kit import Response
from resilience_kit._exchange import Exchange
from resilience_kit._flow import run
from resilience_kit._headers import to_raw, to_text
from resilience_kit._statuses import phrase

from ._wsgi_request import WSGIRequest


class WSGIExchange(Exchange):
    """`start_response` is passed on only once the app has returned or has produced bytes.

    Until then an exception still means that there is no response.
    """

    request: WSGIRequest
    downstream: StartResponse
    pending: tuple[str, list[tuple[str, str]], Any] | None = None
    watched_inside = False  # Flask's adapter tells the watchers, before `after_request` hooks.
    has_sent = False
    _write: Callable[[bytes], object] | None = None

    @property
    def started(self) -> bool:
        return self._write is not None

    def start_response(
        self, status: str, headers: list[tuple[str, str]], exc_info: Any = None
    ) -> Callable[[bytes], object]:
        self.pending = status, headers, exc_info if self.started else None
        if self.started:  # It is for the server to say whether that is too late.
            self.finish()
            self.commit()
        return self.write

    def commit(self) -> None:
        if self.pending is None:
            return
        status, headers, exc_info = self.pending
        watching = self.watchers and not self.watched_inside
        if watching and self.begin(int(status[:3]), to_raw(headers)):
            self.finish()
        self.pending = None
        if self.outer is None:
            stamps, names = self.stamps()
            headers = [pair for pair in headers if pair[0].lower().encode() not in names]
            headers += to_text(stamps)
        arguments = (status, headers, exc_info) if exc_info else (status, headers)
        self._write = self.downstream(*arguments) or _cannot_write

    def write(self, chunk: bytes) -> None:
        self.pass_on(chunk)
        assert self._write is not None
        self._write(chunk)

    def pass_on(self, chunk: bytes, last: bool = False) -> None:
        """Call it before the server is given `chunk`."""
        if self.pending:
            self.commit()
        if self.watchers and not self.watched_inside and self.record(chunk, last):
            self.finish()
        self.has_sent = True

    def answer(self, response: Response, exc_info: Any = None) -> Iterable[bytes]:
        """Send a response of the kit's own."""
        status = f"{response.status} {phrase(response.status) or 'Unknown'}"
        self.start_response(status, to_text(response._raw_headers), exc_info)
        self.pass_on(response.body, last=True)
        return [] if self.request.method == "HEAD" else [response.body]

    def finish(self) -> None:
        if self.watchers:
            run(self.settle())


def _cannot_write(chunk: bytes) -> None:
    raise RuntimeError("This server's start_response gives no write()")
