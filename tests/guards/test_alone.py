"""Guards with no kit and no adapter."""

import asyncio

import pytest

from resilience_kit import AllowOrigins, ApiKey, Idempotency, RateLimit, Request, Response, errors


def test_a_rate_limit(clock):
    limit = RateLimit("3/minute", clock=clock)
    limit.hit("ann", cost=2)
    asyncio.run(limit.ahit("ann"))
    limit.hit("bob")
    clock.advance(10)
    with pytest.raises(errors.TooManyRequestsError) as refusal:
        limit.hit("ann")
    assert (refusal.value.details["retry_after_ms"], refusal.value.headers["Retry-After"]) == (
        50_000,
        "50",
    )


def test_idempotency():
    guard, runs = Idempotency(), []

    def handler(request):
        runs.append(request.body)
        return Response(201, headers={"Location": "/1"}, body=b"made")

    async def async_handler(request):
        return handler(request)

    request = Request("POST", "/", headers={"Idempotency-Key": "k"}, body=b"a")
    guard.run(request, handler)
    again = asyncio.run(guard.arun(request, async_handler))
    assert (again.status, again.body, runs) == (201, b"made", [b"a"])
    assert dict(again.headers) == {"location": "/1", "idempotent-replayed": "true"}
    with pytest.raises(errors.ConflictError):
        guard.run(request.replace(body=b"b"), handler)


def test_an_api_key():
    guard = ApiKey({"k": "ann"}.get)
    assert guard.verify(Request("GET", "/", headers={"Authorization": "Bearer k"})) == "ann"
    with pytest.raises(errors.UnauthorizedError):
        asyncio.run(guard.averify(Request("GET", "/", headers={"X-Api-Key": "other"})))


def test_an_origin_list():
    guard = AllowOrigins("example.com")
    guard.check(Request("GET", "/", headers={"Origin": "https://example.com"}))
    with pytest.raises(errors.ForbiddenError):
        guard.check(Request("GET", "/", headers={"Origin": "https://example.com.evil.test"}))
