"""Idempotency keys: a request runs once, and its repeats get the same response."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any
from uuid import UUID

from resilience_kit._base.flow import Flow, Pending
from resilience_kit._envelope.faults import fault
from resilience_kit._guards.binding import Binding
from resilience_kit._guards.body_keys import ask_about_body
from resilience_kit._guards.claim import Claim
from resilience_kit._guards.incoming import Incoming
from resilience_kit._guards.rule import Description, Identity, Phase, RequestHeader, Rule
from resilience_kit._guards.visit import Replay, Visit
from resilience_kit._http.coverage import Coverage
from resilience_kit._http.messages import Request, raw_header
from resilience_kit.stores import Record, StoreError

from .attempt import Attempt
from .fingerprints import body_fingerprint
from .first_run import FirstRun
from .options import Options

_is_key = re.compile(rb"[ -~]{1,128}").fullmatch
_is_bare_key = re.compile(rb"[!#-~]{1,128}").fullmatch  # With no space and no quote.
_quoted = re.compile(rb'"((?:[^"\\]|\\["\\]){0,128})"').fullmatch  # RFC 9651, section 3.3.3


class IdempotencyRule(Rule):
    phase = Phase.LATE
    replays = keeps_state = needs_records = True

    def __init__(self, guard_class: type, coverage: Coverage, options: Options) -> None:
        super().__init__(guard_class, coverage)
        self._options = options

    def admit(self, request: Incoming, binding: Binding, visit: Visit) -> Pending:
        options = self._options
        if options.key_function:
            return self._admit_by_function(options.key_function, request, binding, visit)
        sent = raw_header(request, options.raw_header)
        if sent is not None:
            name = sent.decode() if _is_bare_key(sent) else _parse_header(sent)
            return self._admit_with_key(name, request, binding, visit)
        if options.required:
            raise fault("idempotency_key_required", f"This request needs {options.header}")
        return None

    def reads_body(self, request: Incoming) -> bool:
        options = self._options
        return bool(options.key_function) or raw_header(request, options.raw_header) is not None

    def identity(self, where: str) -> Identity:
        if self._options.key_function:
            return Identity("idempotency by function")
        return Identity(f"idempotency {self._options.raw_header.decode()}")

    def callbacks(self) -> Iterable[object]:
        return [self._options.fingerprint, self._options.key_function]

    def describe(self) -> Description:
        options = self._options
        meaning = "Repeats with this key get the first response."
        header = RequestHeader(options.header, options.required, meaning)
        return Description(
            [
                "idempotency_key_invalid",
                "idempotency_key_conflict",
                "idempotency_in_progress",
                413,
                "store_unavailable",
            ],
            [] if options.key_function else [header],
            ["Idempotent-Replayed"],
        )

    def summary(self) -> str:
        source = "key function" if self._options.key_function else self._options.header
        return f"{self.name}({source}{', required' if self._options.required else ''})"

    def _admit_by_function(
        self, function: Callable[[Request], Any], request: Incoming, binding: Binding, visit: Visit
    ) -> Flow[None]:
        if request.raw_body is None:
            yield request.read_body()
        key = yield from ask_about_body(function, request)
        if key is not None:
            yield from self._admit_with_key(_checked_key(key), request, binding, visit) or ()
        elif self._options.required:
            raise fault("idempotency_key_required")

    def _admit_with_key(
        self, name: str, request: Incoming, binding: Binding, visit: Visit
    ) -> Pending:
        # When both the kit and a view have a guard for one header, the view's settings are used.
        if binding.prefix in visit.taken or visit.is_overridden(binding):
            return None
        if request.raw_body is None or self._options.fingerprint:
            return self._read_and_claim(name, request, binding, visit)
        attempt = Attempt(self._options, binding, request, name, body_fingerprint(request))
        return self._claim(attempt, visit)

    def _read_and_claim(
        self, name: str, request: Incoming, binding: Binding, visit: Visit
    ) -> Flow[None]:
        if request.raw_body is None:
            yield request.read_body()
        if self._options.fingerprint is None:
            content = body_fingerprint(request)
        else:
            content = _as_content((yield self._options.fingerprint(request)))
        yield from self._claim(Attempt(self._options, binding, request, name, content), visit) or ()

    def _claim(self, attempt: Attempt, visit: Visit) -> Pending:
        options = self._options
        claim = Claim(attempt.binding, attempt.key, options.lease, options.ttl)
        if claim.connection.shared:
            return self._claim_in_shared_store(attempt, claim, visit)
        if record := claim.acquire_at_once(attempt.fingerprint, options.takes_over):
            raise answer_to_repeat(attempt, claim, record)
        visit.watchers.append(FirstRun(attempt, claim, visit))
        return None

    def _claim_in_shared_store(self, attempt: Attempt, claim: Claim, visit: Visit) -> Flow[None]:
        if record := (yield from claim.acquire(attempt.fingerprint, self._options.takes_over)):
            raise answer_to_repeat(attempt, claim, record)
        visit.watchers.append(FirstRun(attempt, claim, visit))


def answer_to_repeat(attempt: Attempt, claim: Claim, record: Record) -> Exception:
    """What to raise for a key that is already in the store. A conflict raises its own 409."""
    try:
        return Replay(attempt.replay_of(record))
    except StoreError as error:
        return claim.unavailable("claim", error)


def _as_content(fingerprint: object) -> bytes:
    if isinstance(fingerprint, str):
        return fingerprint.encode(errors="surrogatepass")
    if not isinstance(fingerprint, bytes):
        raise TypeError(f"fingerprint must return bytes or text, not {type(fingerprint).__name__}")
    return fingerprint


def _parse_header(sent: bytes) -> str:
    key = sent.strip(b" \t")
    if key.startswith(b'"'):
        quoted = _quoted(key)
        key = re.sub(rb"\\(.)", rb"\1", quoted[1]) if quoted else b""
    if not _is_key(key):
        raise fault("idempotency_key_invalid")
    return key.decode()


def _checked_key(key: object) -> str:
    """What a key function gave. It usually comes from the body, so a bad one is the client's."""
    is_id = isinstance(key, str | int | UUID) and not isinstance(key, bool)
    text = key.decode("latin-1") if isinstance(key, bytes) else str(key) if is_id else ""
    if not (0 < len(text) <= 128 and text.isprintable()):
        raise fault("idempotency_key_invalid")
    return text
