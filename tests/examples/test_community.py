import functools

import pytest

from examples import community_api
from examples.community_client import Community
from resilience_kit import errors
from resilience_kit.testing import assert_error
from tests.outbound.scripted import answer, drop
from tests.support.processes import wait_until


@pytest.fixture
def start(start):
    return functools.partial(start, "gunicorn", "community_api", WEBHOOK_SECRET="s3cret")


def test_a_webhook_that_is_sent_twice_is_received_once(start, server):
    subscriber = server(drop, 204)
    client = start(SUBSCRIBER_URL=f"{subscriber.url}/webhooks")
    post = Community(str(client.base_url)).create_post("Hello")
    subscriber.wait_for(2)
    receipts = [
        client.post(seen.target, headers=seen.headers, content=seen.body)
        for seen in subscriber.seen
    ]
    assert [receipt.headers.get("Idempotent-Replayed") for receipt in receipts] == [None, "true"]
    listed = client.get("/webhooks")
    assert listed.json().keys() == {"data", "request_id", "timestamp"}
    assert listed.json()["data"] == [{"event": "post.created", "post": post}]
    assert listed.json()["request_id"] == listed.headers["X-Request-ID"]
    status = f"/posts/{post['id']}/webhook"
    wait_until(lambda: "X-Webhook-Delivered-At" in client.get(status).headers, "the delivery")
    assert_error(client.post("/webhooks", json={}), "UNAUTHORIZED")


def test_the_client_outlasts_a_flaky_search_until_its_circuit_opens(start, server, clock):
    search = server(500, drop, answer(200, ["found"]), 500)
    community = Community(str(start(SEARCH_URL=search.url).base_url), clock=clock)
    assert community.search("kit") == ["found"]
    with pytest.raises(errors.ServiceUnavailableError) as raised:
        community.search("kit")
    assert (raised.value.code, len(search.seen)) == ("SERVICE_UNAVAILABLE", 6)
    assert [int(wait) for wait in clock.sleeps] == [1, 2, 1, 2, 4]
    with pytest.raises(errors.ValidationError, match="title - A post needs a title"):
        community.create_post(None)


def test_each_endpoint_takes_ten_a_second(kit_sandbox):
    box, client = kit_sandbox(community_api.kit), community_api.app.test_client()
    assert {client.get(f"/posts/{n}/webhook").status_code for n in range(10)} == {404}
    assert_error(client.get("/posts/10/webhook"), "RATE_LIMIT_EXCEEDED")
    assert client.get("/webhooks").status_code == 200
    box.advance(1)
    assert client.get("/posts/10/webhook").status_code == 404
