import threading
from uuid import UUID

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from resilience_kit import (
    AllowOrigins,
    ApiKey,
    Env,
    Guard,
    Idempotency,
    Kit,
    RateLimit,
    Signature,
    errors,
    schemes,
)
from resilience_kit.testing import sign
from tests.support.apps import Handler, Reply


def send(client, signed, **changes):
    return client.post(signed.url, **{"headers": signed.headers, "body": signed.body, **changes})


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"x-signature": None}, "missing_auth_headers"),
        ({"x-timestamp": None}, "missing_auth_headers"),
        ({"x-timestamp": "soon"}, "invalid_timestamp"),
        ({"x-timestamp": "1700000000000.0"}, "invalid_timestamp"),
        ({"x-timestamp": "²"}, "invalid_timestamp"),
        ({"x-timestamp": "1700000000"}, "timestamp_skew"),
        ({"x-timestamp": "1700000000001"}, "invalid_signature"),
        ({"x-signature": "sha256=é"}, "invalid_signature"),
    ],
)
def test_each_fault_of_a_signature_has_its_code(build, clock, changes, code):
    signature, seen, handler = Signature(schemes.timestamped(), "secret"), [], Handler()
    client = build(Kit(signature, clock=clock, on_event=seen.append), handler)
    headers = {n: v for n, v in (sign(signature, "/").headers | changes).items() if v}
    response = client.post(headers=headers)
    assert (response.status_code, response.code, handler.runs) == (401, code, 0)
    assert response.headers["www-authenticate"] == "Signature"
    assert [(event.scheme, event.code) for event in seen] == [("timestamped", code)]


def test_a_tampered_body_is_refused(build):
    signature = Signature(schemes.stripe(), "secret")
    response = send(build(Kit(signature)), sign(signature, "/", body=b"1"), body=b"9")
    assert response.code == "invalid_signature"


def test_old_and_new_secrets_both_verify(build):
    client = build(Kit(Signature(schemes.github(), secrets=["new", b"old"])))
    signed = [sign(Signature(schemes.github(), secret), "/") for secret in ("new", "old", "other")]
    assert [send(client, request).status_code for request in signed] == [200, 200, 401]


def test_each_tenant_has_its_secret_and_its_own_keys(build):
    signature = Signature(
        schemes.github(),
        lambda request: {"a": "1", "b": "2", "blank": ""}.get(request.path_params["tenant"]),
        caller=lambda request: request.path_params["tenant"],
        paths="/{tenant}",
    )
    client = build(Kit(signature, Idempotency()))
    for_a, for_b = (sign(signature, f"/{t}", headers={"Idempotency-Key": "k"}) for t in "ab")
    assert [send(client, signed).text for signed in (for_a, for_b, for_a)] == [
        "run 1",
        "run 2",
        "run 1",
    ]
    codes = [client.post(path, headers=for_a.headers).code for path in ("/b", "/c", "/blank")]
    assert codes == ["invalid_signature", "unknown_signer", "unknown_signer"]


def test_a_secret_can_come_from_the_environment(build, monkeypatch, caplog):
    client = build(Kit(Signature(schemes.github(), Env("HOOK_SECRET"))))
    signed = sign(Signature(schemes.github(), "secret"), "/")
    response = send(client, signed)
    assert (response.status_code, response.code) == (500, "secret_not_configured")
    assert "HOOK_SECRET" in caplog.text
    assert "HOOK_SECRET" not in response.text
    monkeypatch.setenv("HOOK_SECRET", "secret")
    assert send(client, signed).status_code == 200


def test_once_refuses_a_second_use_unless_the_first_ended_in_5xx(build, clock):
    signature = Signature(schemes.timestamped(), "secret", once=True)
    client = build(Kit(signature, clock=clock), Handler(ValueError(), Reply(503), Reply(404)))
    signed = sign(signature, "/")
    assert [send(client, signed).status_code for _ in "abc"] == [500, 503, 404]
    clock.advance(300)
    assert send(client, signed).code == "signature_replayed"
    clock.advance(0.001)
    assert send(client, signed).code == "timestamp_skew"


def test_once_is_not_fooled_by_a_second_signature_of_the_same_message(build, clock):
    client = build(Kit(Signature(schemes.stripe(), ["new", "old"], once=True), clock=clock))
    signed = [sign(Signature(schemes.stripe(), s, clock=clock), "/") for s in ("new", "old")]
    assert [send(client, request).status_code for request in signed] == [200, 401]


@pytest.mark.parametrize(
    "body", [b"[" * 100_000, b'{"a":' * 100_000, b"\xff", b"", b"[]", b'{"a":' + b"1" * 9999 + b"}"]
)
def test_any_body_under_fields_is_a_validation_error(build, body):
    response = build(Kit(Signature(schemes.fields("a"), "secret"))).post(body=body)
    assert (response.status_code, response.code) == (400, "schema_invalid")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"X-Api-Key": "good"}, 200),
        ({"Authorization": "bearer  good"}, 200),
        ({"X-Api-Key": "unknown", "Authorization": "Bearer good"}, 401),
        ([("X-Api-Key", "good"), ("X-Api-Key", "unknown")], 401),
        ({"Authorization": "Basic good"}, 401),
        ({"Authorization": "Bearer"}, 401),
        ({"X-Api-Key": "é"}, 401),
        ({}, 401),
        ({"X-Api-Key": "revoked"}, 403),
    ],
)
def test_api_keys(build, headers, status):
    def lookup(key):
        if key == "revoked":
            raise errors.ForbiddenError("This key is revoked")
        return "ann" if key == "good" else None

    assert build(Kit(ApiKey(lookup))).get(headers=headers).status_code == status


def test_a_sync_lookup_stays_off_the_event_loop(build):
    threads = []
    client = build(Kit(ApiKey(lambda key: threads.append(threading.current_thread()))))
    client.get(headers={"X-Api-Key": "k"})
    assert (threads[0] is not threading.current_thread()) == client.is_asgi


def test_async_callbacks_run_under_asgi_and_are_refused_under_wsgi(build, adapter):
    async def name(value):
        return "ann"

    async def rate(request):
        return f"{len(request.caller)}/hour"

    kit = Kit(ApiKey(name), RateLimit(rate, key=name), caller=name)
    if adapter in ("wsgi", "flask"):
        with pytest.raises(TypeError, match="async"):
            build(kit)
    else:
        assert build(kit).get(headers={"X-Api-Key": "k"}).headers["x-ratelimit-limit"] == "3"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://example.com"}, 200),
        ({"Origin": "http://EXAMPLE.com:8080"}, 200),
        ({"Origin": "https://a.b.partner.test"}, 200),
        ({"Origin": "https://exact.test"}, 200),
        ({"Referer": "https://example.com/page?x"}, 200),
        ({"Origin": "https://partner.test"}, 403),
        ({"Origin": "http://exact.test"}, 403),
        ({"Origin": "https://exact.test:8443"}, 403),
        ({"Origin": "https://example.com.evil.test"}, 403),
        ({"Origin": "https://notexample.com"}, 403),
        ({"Origin": "https://example.com@evil.test"}, 403),
        ({"Origin": "null", "Referer": "https://example.com/"}, 403),
        ({}, 403),
    ],
)
def test_origins(build, headers, status):
    guard = AllowOrigins(["example.com", "*.partner.test", "https://exact.test/"])
    assert build(Kit(guard)).get(headers=headers).status_code == status


def test_an_origin_need_not_be_required(build):
    client = build(Kit(AllowOrigins("example.com", required=False)))
    assert (client.get().status_code, client.get(headers={"Origin": "x"}).status_code) == (200, 403)


def test_a_users_own_guard_sees_the_caller_and_the_body(build):
    class Balance(Guard):
        needs_body = True

        def check(self, request):
            if int(request.body) > {"ann": 5}[request.caller]:
                raise errors.PaymentRequiredError()

    client = build(Kit(ApiKey(lambda key: key), Balance()))
    statuses = [client.post(headers={"X-Api-Key": "ann"}, body=b).status_code for b in (b"5", b"6")]
    assert statuses == [200, 402]


@pytest.mark.parametrize("check", [lambda self, r: False, lambda self, r: r.body and None])
def test_a_guard_that_is_written_wrongly_lets_nobody_in(build, check):
    handler = Handler()
    response = build(Kit(type("Wrong", (Guard,), {"check": check})()), handler).post(body=b"x")
    assert (response.status_code, handler.runs) == (500, 0)


READ = [
    *("X-Request-ID", "X-Forwarded-For", "Origin", "Referer", "Authorization", "X-Api-Key"),
    *("Idempotency-Key", "Content-Type", "Cookie", "Stripe-Signature", "X-Twilio-Signature"),
]


def test_any_bytes_in_any_header_are_never_a_500(build):
    guards = [
        RateLimit("1000/hour"),
        AllowOrigins("example.com", paths="/origin"),
        ApiKey(lambda key: "ann", paths="/key"),
        Signature(schemes.stripe(), "secret", paths="/stripe"),
        Signature(schemes.twilio(), "secret", paths="/twilio"),
        Idempotency(),
    ]
    client = build(Kit(*guards, trusted_proxies="0.0.0.0/0"))

    @settings(max_examples=60)
    @given(
        st.sampled_from(["/", "/origin", "/key", "/stripe", "/twilio"]),
        st.dictionaries(st.sampled_from(READ), st.binary().map(lambda raw: raw.decode("latin-1"))),
    )
    def check(path, headers):
        response = client.post(path, headers=headers, body=b"x")
        assert response.status_code == 200 or (response.status_code < 500 and response.code)

    check()


@pytest.mark.parametrize("user", [object(), True, {"id": 1}])
def test_a_caller_must_be_an_id(build, user, caplog):
    for kit in (Kit(Idempotency(), caller=lambda request: user), Kit(ApiKey(lambda key: user))):
        caplog.clear()
        response = build(kit, handler := Handler()).post(key="k", headers={"X-Api-Key": "a"})
        assert (response.status_code, handler.runs) == (500, 0)
        assert "Return the user's ID" in caplog.text


@pytest.mark.parametrize(
    ("user", "status"), [("", 409), (False, 409), (0, 200), (UUID(int=1), 200)]
)
def test_an_empty_caller_is_nobody(build, user, status):
    client = build(Kit(Idempotency(), caller=lambda request: user))
    client.post(key="k", headers={"Authorization": "a"})
    assert client.post(key="k", headers={"Authorization": "b"}).status_code == status


def test_a_lookup_that_raises_stop_iteration_does_not_hang(build):
    client = build(Kit(ApiKey(lambda key: next(iter(())))))
    assert client.get("/", headers={"X-Api-Key": "a"}).code == "internal_error"
