"""One request's way through one kit. Adapters drive it, and the rules for it are here.

1. The adapter opens the exchange outside all of the app's middleware. That gives the request ID.
2. Inside the middleware it runs the guards, as `Admission` describes.
3. At the same place it shows the response to the watchers, with `begin` and then `record`. When
   either returns True, it calls `settle`, and runs what is pending before it sends any more.
4. As the response leaves the middleware, it calls `leave`, and adds the `stamps`.
5. Whatever has happened, it calls `conclude`.

A mounted app with a kit of its own has an exchange of its own, with the first as its `parent`.
They share the request's ID, and only the outermost stamps the response.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from urllib.parse import quote

from resilience_kit._base.flow import Pending, then
from resilience_kit._base.request_id import log_with_id
from resilience_kit._envelope.faults import fault_of
from resilience_kit._envelope.reach import Precedence
from resilience_kit._guards.incoming import Incoming
from resilience_kit._guards.quotas import quota_headers, quota_headers_as_text
from resilience_kit._guards.visit import Visit
from resilience_kit._http.headers import promised_length
from resilience_kit._http.messages import Response
from resilience_kit.errors import AppError, InternalServerError

from .admission import Admission
from .pipeline import Pipeline
from .recording import Recording
from .trackers import tell_trackers

logger = logging.getLogger("resilience_kit")

KEY = "resilience_kit.exchange"  # In the ASGI scope or WSGI environ, while the request lasts.


class Exchange(Admission):
    in_doubt = False
    """Whether something has failed that may have been committing the view's work."""

    may_be_replayed = True
    """If not, the watchers get no body, and so a key's record says only that the request ran."""

    _room: int | None = None
    """While the body is being recorded: the most of it that is wanted."""

    _length: int | None = None
    _recording: Recording | None = None
    _logged: BaseException | None = None

    def __init__(self, pipeline: Pipeline, sent_id: bytes | None, parent: Exchange | None) -> None:
        """`sent_id` is the value of the request's ID header, if it has one."""
        self.pipeline = pipeline
        self.parent = parent
        if parent is None:
            self.watchers, self.quotas, self.kept, self.taken = [], [], [], set()
            self._began = perf_counter()
            self._raw_id: bytes = pipeline.ids.choose(sent_id, pipeline.runtime.clock.time())
        else:
            Visit.__init__(self, parent)
            self._raw_id = parent._raw_id

    @property
    def id(self) -> str:
        return self._raw_id.decode()

    def arrived(self) -> Incoming:
        """The request as it reached the kit, before the app's middleware."""
        raise NotImplementedError

    def begin(self, status: int, headers: Sequence[tuple[bytes, bytes]]) -> bool:
        """The response begins. True if the watchers need no more of it."""
        if self.crashed:
            return True
        self.status, self.headers = status, headers
        room = self.ask_watchers()
        if room is None or not self.may_be_replayed:
            return True
        length = promised_length(status, headers)
        if length == 0:  # The headers are all that the client will wait for.
            self.body = b""
            return True
        if length is not None and length > room:
            return True
        self._room, self._length = room, length
        return False

    def record(self, chunk: bytes, last: bool) -> bool:
        """A piece of the body is about to go out. True if the watchers need no more of it."""
        room, length = self._room, self._length
        if room is None:
            return False
        if self._recording is None:
            if last and len(chunk) <= room and length in (None, len(chunk)):
                self.body, self._room = bytes(chunk), None  # The usual case: all in one piece.
                return True
            self._recording = Recording(room, length)
        if not self._recording.add(chunk, last):
            return False
        self.body, self._room, self._recording = self._recording.body, None, None
        return True

    def leave(self, status: int) -> Pending:
        """The response has passed the app's middleware, which may have changed its status."""
        if self.awaits_view and 200 <= status < 300 and self.request.method != "OPTIONS":
            self.pipeline.warnings.once(
                f"A request to {self.request.route} succeeded without reaching its @protect, so "
                "some guards did not run. If a cache answered, put @protect above the cache."
            )
        return self.retract(unless_status=status) if status >= 400 and self.kept else None

    def stamps(self) -> dict[bytes, bytes]:
        """The headers of every response. They replace any that it has of the same names."""
        stamps = quota_headers(self.quotas) if self.quotas else {}
        stamps[self.pipeline.ids.raw_header] = self._raw_id
        stamps[b"x-response-time"] = b"%d" % ((perf_counter() - self._began) * 1000)
        return stamps

    def stamps_as_text(self) -> dict[str, str]:
        """The same for WSGI and Django, where decoding them would be a tenth of the kit's cost."""
        stamps = quota_headers_as_text(self.quotas) if self.quotas else {}
        stamps[self.pipeline.ids.lower_case_header] = self._raw_id.decode()
        stamps["x-response-time"] = f"{int((perf_counter() - self._began) * 1000)}"
        return stamps

    def conclude(self) -> Pending:
        """Settle whatever is left. After a failure, first stop replaying what was kept."""
        if self.in_doubt and self.kept:
            return then(self.retract(), self.settle)
        return self.settle()

    def precedence(self) -> Precedence:
        return self.pipeline.envelope.precedence(self._best_known_request().path)

    def render(self, error: AppError) -> Response:
        return self.pipeline.render(error, self.id)

    def recognise(self, error: Exception) -> Response | None:
        """The envelope for an `AppError` or a mapped exception. None if it is a crash."""
        error = self.pipeline.exceptions.ungrouped(error)
        meaning = self.pipeline.exceptions.translate(error)
        if meaning is None:
            return None
        self.report(error, meaning)
        return self.render(meaning)

    def report(self, error: Exception, meaning: AppError) -> None:
        """A 5xx is logged like a crash, unless a guard refused for a reason of the kit's own."""
        is_known, self.error = self.error is error, error
        if meaning.status >= 500 and (self.ran or fault_of(meaning) is None):
            self.log_once(error)
            if not is_known:
                tell_trackers(error)

    def crash(self, error: BaseException) -> None:
        """Note an unexpected exception. A response that begins from now on is its error page."""
        exchange: Exchange | None = self
        while exchange is not None:
            exchange.crashed, exchange.error = True, error
            exchange = exchange.parent

    def crash_response(self) -> Response:
        return self.render(InternalServerError())

    def log_once(self, error: BaseException, log: logging.Logger = logger) -> None:
        """Log an exception with the request's ID, however many layers it passes through."""
        outermost = self
        while outermost.parent is not None:
            outermost = outermost.parent
        if outermost._logged is not error:
            outermost._logged = error
            request = self._best_known_request()
            path, method = quote(request.path, errors="replace"), quote(request.method)
            message = "Exception on %s [%s], request %s"
            log_with_id(partial(log.error, message, path, method, self.id, exc_info=error), self.id)

    def _best_known_request(self) -> Incoming:
        return self.request if self.has_met_guards() else self.arrived()
