import functools

import pytest

from resilience_kit import Signature, schemes
from resilience_kit.testing import assert_error, sign
from tests.outbound.mocked import PNG
from tests.outbound.scripted import answer

provider = Signature(schemes.timestamped("X-Desk-Signature", "X-Desk-Timestamp"), "s3cret")
HELLO = {"text": "Hello"}


@pytest.fixture
def start(start):
    return functools.partial(start, "uvicorn", "callback_receiver", CALLBACK_SECRET="s3cret")


def post(client, path, json, **headers):
    signed = sign(provider, path, json=json, headers=headers)
    return client.post(signed.url, headers=signed.headers, content=signed.body)


def test_replies_are_verified_run_once_and_refused_with_its_own_codes(start):
    client = start()
    assert_error(client.post("/tickets/T1/replies", json=HELLO), "missing_auth_headers")
    replies = [post(client, "/tickets/T1/replies", HELLO, **{"Idempotency-Key": k}) for k in "aab"]
    assert [reply.json()["message_number"] for reply in replies] == [1, 1, 2]
    assert replies[0].headers["X-RateLimit-Limit"] == "60"
    assert_error(post(client, "/tickets/T9/replies", HELLO), "ticket_not_found", status=404)
    assert_error(post(client, "/tickets/T2/replies", HELLO), "ticket_closed", status=409)
    assert_error(post(client, "/tickets/T3/replies", HELLO), "delivery_unavailable", status=503)
    assert_error(post(client, "/tickets/T1/replies", {}), "schema_invalid", status=400)


def test_both_endpoints_share_the_quota_that_the_environment_sets(start):
    client, callback = start(API_RATE_LIMIT_STANDARD="2"), {"ticket_id": "T1", **HELLO}
    assert client.post("/callbacks").status_code == 401
    assert post(client, "/tickets/T1/replies", HELLO).status_code == 201
    assert post(client, "/callbacks", callback).status_code == 200
    refusal = assert_error(post(client, "/callbacks", callback), "rate_limit_exceeded")
    assert refusal.details["label"] == "standard"


def test_without_its_secret_nothing_gets_in(start):
    response = post(start(CALLBACK_SECRET=""), "/tickets/T1/replies", HELLO)
    assert_error(response, "secret_not_configured", status=500)


def test_attachments_are_reported_one_by_one(start, server, certified, tmp_path):
    files = server(answer(200, PNG), tls=certified("127.0.0.1"))
    client = start(
        ATTACHMENT_FOLDER=str(tmp_path),
        ATTACHMENT_HOSTS="127.0.0.1",
        ATTACHMENT_NETWORKS="127.0.0.1/32",
    )
    attachments = [
        {"url": f"{files.url}/1", "name": "../photo.png", "mime": "image/png"},
        {"url": f"{files.url}/2", "name": "bill.pdf", "mime": "application/pdf"},
        {"url": f"http://127.0.0.1:{files.port}/3.png"},
        {"url": f"https://localhost:{files.port}/4.png"},
    ]
    response = post(client, "/callbacks", {"ticket_id": "T1", **HELLO, "attachments": attachments})
    assert response.status_code == 200
    assert [
        (file["name"], file["stored"] or file["reason"].partition(":")[0])
        for file in response.json()["attachments"]
    ] == [
        ("photo.png", True),
        ("bill.pdf", "content_sniff_mismatch"),
        ("3.png", "not_https"),
        ("4.png", "host_not_allowed"),
    ]
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [PNG]
