import pytest

from resilience_kit.testing import assert_error
from tests.outbound.scripted import answer, drop, hang

ADA, BOB = {"X-Api-Key": "key-ada"}, {"Authorization": "Bearer key-bob"}


@pytest.fixture
def gateway(start):
    def gateway(backend, **env):
        urls = {"UPSTREAM_URL": backend.url, "BILLING_URL": backend.url}
        return start("uvicorn", "metered_gateway", **urls, **env)

    return gateway


def test_only_a_live_key_with_credit_and_quota_is_forwarded(gateway, server):
    upstream = server(answer(418, b"as it came"))
    client = gateway(upstream, KEY_QUOTA="2/hour")
    assert_error(client.get("/v1/a"), "UNAUTHORIZED")
    assert_error(client.get("/v1/a", headers={"X-Api-Key": "guess"}), "UNAUTHORIZED")
    assert_error(
        client.get("/v1/a", headers={"X-Api-Key": "key-old"}), "API_KEY_REVOKED", status=403
    )
    for _ in range(2):
        response = client.post("/v1/chat?n=1", headers=ADA, content=b"hi")
        assert (response.status_code, response.text) == (418, "as it came")
    assert_error(client.get("/v1/a", headers=ADA), "TOO_MANY_REQUESTS")
    assert_error(client.get("/v1/a", headers=BOB), "INSUFFICIENT_BALANCE", status=402)
    assert [(seen.target, seen.body) for seen in upstream.seen] == [("/chat?n=1", b"hi")] * 2
    assert upstream.header("x-api-key") == [None, None]


def test_a_top_up_is_charged_once_and_its_failures_have_their_own_codes(gateway, server):
    billing = server(402, drop, 500, hang, 201)
    client = gateway(billing)

    def top_up(caller):
        return client.post("/billing/top-ups", headers={**caller, "Idempotency-Key": "first"})

    assert_error(client.post("/billing/top-ups", headers=BOB), "BAD_REQUEST")
    assert_error(top_up(BOB), "CARD_DECLINED", status=402)
    assert_error(top_up(BOB), "BILLING_UNAVAILABLE", status=502)
    assert_error(top_up(BOB), "BILLING_UNAVAILABLE", status=502)
    assert_error(top_up(BOB), "BILLING_TIMEOUT", status=504)
    assert [top_up(who).json()["credit"] for who in (BOB, BOB, ADA)] == [100, 100, 1100]
    *bobs, adas = billing.header("idempotency-key")
    assert (len(bobs), len(set(bobs)), adas in bobs) == (5, 1, False)
    assert client.get("/v1/a", headers=BOB).status_code == 201
