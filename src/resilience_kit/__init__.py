"""One error envelope, request IDs, signatures, idempotency, rate limits and circuit breakers.

Build a `Kit` from guards, and put it on an app with one of `resilience_kit.adapters`.
"""

from . import dialects, errors, events, keys, schemes
from ._caller import caller_of
from ._clock import Clock
from ._guards.api_key import ApiKey
from ._guards.base import Guard
from ._guards.breaker import CircuitBreaker
from ._guards.fingerprints import json_fingerprint
from ._guards.idempotency import Idempotency
from ._guards.origins import AllowOrigins
from ._guards.rate_limit import RateLimit
from ._guards.signature import Signature
from ._kit import Kit
from ._messages import Request, Response
from ._request_id import RequestId, RequestIdFilter, request_id
from ._settings import Env

__all__ = [
    "AllowOrigins",
    "ApiKey",
    "CircuitBreaker",
    "Clock",
    "Env",
    "Guard",
    "Idempotency",
    "Kit",
    "RateLimit",
    "Request",
    "RequestId",
    "RequestIdFilter",
    "Response",
    "Signature",
    "caller_of",
    "dialects",
    "errors",
    "events",
    "json_fingerprint",
    "keys",
    "request_id",
    "schemes",
]
