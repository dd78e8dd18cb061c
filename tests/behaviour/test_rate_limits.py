from concurrent.futures import ThreadPoolExecutor

import pytest

from resilience_kit import ApiKey, Env, Kit, RateLimit, errors, events, keys
from resilience_kit.testing import Sandbox
from tests.support.apps import Handler


def quota(response):
    return [
        int(response.headers[f"x-ratelimit-{name}"]) for name in ("limit", "remaining", "reset")
    ]


def statuses(client, times, /, *args, **options):
    return [client.get(*args, **options).status_code for _ in range(times)]


def test_the_window_slides_and_the_headers_say_how(build, clock):
    start, seen = int(clock.time()), []
    client = build(Kit(RateLimit("2/minute", label="standard"), clock=clock, on_event=seen.append))
    assert quota(client.get()) == [2, 1, start + 60]
    clock.advance(20.5)
    assert quota(client.get()) == [2, 0, start + 60]
    refused = client.get()
    assert (refused.status_code, refused.code) == (429, "rate_limit_exceeded")
    assert refused.json()["details"] == {"label": "standard", "retry_after_ms": 39_500}
    assert (refused.headers["retry-after"], quota(refused)) == ("40", [2, 0, start + 60])
    request_id = refused.headers["x-request-id"]
    assert seen == [events.Limited(label="standard", retry_after=39.5, request_id=request_id)]
    clock.advance(39.499)
    assert client.get().status_code == 429
    clock.advance(0.001)
    assert statuses(client, 2) == [200, 429]


def test_nested_also_gives_the_wait_in_milliseconds(build, clock):
    client = build(Kit(RateLimit("1/minute"), clock=clock, dialect="nested"))
    client.get()
    assert client.get().headers["x-retry-after"] == "60000"


def test_several_windows_are_taken_all_or_nothing(build, clock):
    client = build(Kit(RateLimit("2/second;3/minute"), clock=clock))
    assert statuses(client, 5) == [200, 200, 429, 429, 429]
    clock.advance(1)
    assert quota(client.get())[:2] == [3, 0]
    assert client.get().headers["retry-after"] == "59"


def test_a_request_that_one_limit_refuses_does_not_drain_another(build):
    client = build(Kit(RateLimit("3/hour", key=keys.everyone), RateLimit("1/hour")))
    assert statuses(client, 5, client="192.0.2.1") == [200, 429, 429, 429, 429]
    others = [client.get(client=f"192.0.2.{host}").status_code for host in (2, 3, 4)]
    assert others == [200, 200, 429]


def test_the_tightest_limit_is_in_the_headers_of_errors_too(build):
    kit = Kit(RateLimit("9/hour"), RateLimit("5/hour"), RateLimit("7/hour"))
    client = build(kit, Handler(errors.NotFoundError(), ValueError()))
    assert [quota(client.get())[:2] for _ in "ab"] == [[5, 4], [5, 3]]


def test_only_a_label_makes_guards_share(build):
    client = build(
        Kit(
            RateLimit("2/hour", label="shared", paths="/a"),
            RateLimit("2/hour", label="shared", paths=["/a", "/b"]),
            RateLimit("2/hour", paths="/c"),
            RateLimit("2/hour", paths="/c"),
        )
    )
    assert statuses(client, 1, "/a") + statuses(client, 2, "/b") == [200, 200, 429]
    assert statuses(client, 3, "/c") == [200, 200, 429]


def test_two_kits_share_nothing_even_with_one_guard(build):
    limit = RateLimit("1/hour")
    first, second = build(Kit(limit)), build(Kit(limit))
    assert statuses(first, 2) == statuses(second, 2) == [200, 429]


def test_rate_and_cost_can_come_from_the_request(build):
    plans = {"free": "2/hour", "paid": "10/hour"}
    limit = RateLimit(
        lambda request: plans[request.caller],
        key=keys.caller,
        cost=lambda request: int(request.query or 1),
    )
    client = build(Kit(ApiKey(lambda key: key), limit))
    assert statuses(client, 3, headers={"X-Api-Key": "free"}) == [200, 200, 429]
    assert statuses(client, 3, "/?4", headers={"X-Api-Key": "paid"}) == [200, 200, 429]
    assert quota(client.get("/?2", headers={"X-Api-Key": "paid"}))[:2] == [10, 0]


@pytest.mark.parametrize(("value", "limit"), [(None, 60), ("", 60), (" 5\r", 5), ("7/second", 7)])
def test_a_rate_can_come_from_the_environment(build, monkeypatch, value, limit):
    if value is not None:
        monkeypatch.setenv("RATE", value)
    assert quota(build(Kit(RateLimit(Env("RATE", default="60/minute")))).get())[0] == limit


def test_a_forged_forwarded_for_buys_no_quota(build):
    for kit in Kit(RateLimit("1/hour")), Kit(RateLimit("1/hour"), trusted_proxies="10.0.0.0/8"):
        client = build(kit)
        forged = [client.get(headers={"X-Forwarded-For": f"1.1.1.{n}"}) for n in (1, 2)]
        assert [response.status_code for response in forged] == [200, 429]


@pytest.mark.parametrize("proxies", [2, ["10.0.0.0/8"]])
def test_trusted_proxies_are_read_from_the_right(build, proxies):
    client = build(Kit(RateLimit("1/hour"), trusted_proxies=proxies))

    def status(chain):
        headers = [("X-Forwarded-For", chain), ("X-Forwarded-For", "10.0.0.2")]
        return client.get(client="10.0.0.1", headers=headers).status_code

    assert [status("a, 1.1.1.1"), status("b, 1.1.1.1:80"), status("2.2.2.2")] == [200, 429, 200]


def test_ipv6_clients_are_grouped_by_64(build):
    client = build(Kit(RateLimit("1/hour")))
    addresses = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "1.2.3.4", "::ffff:1.2.3.4"]
    assert [client.get(client=a).status_code for a in addresses] == [200, 429, 200, 200, 429]


def test_users_behind_one_address_can_have_their_own_quotas(build):
    client = build(Kit(RateLimit("1/hour", key=keys.header("X-User"))))
    for user in ("ann", "bob", "192.0.2.1"):
        assert statuses(client, 2, headers={"X-User": user}) == [200, 429]
    assert statuses(client, 2) == [200, 429]
    assert client.get(client="192.0.2.2").status_code == 200


def test_a_unix_socket_has_one_quota_and_no_error(build):
    assert statuses(build(Kit(RateLimit("1/hour"), trusted_proxies=1)), 2, client=None) == [
        200,
        429,
    ]


def test_threads_are_admitted_exactly(build):
    client = build(Kit(RateLimit("25/hour")))
    with ThreadPoolExecutor(10) as pool:
        results = list(pool.map(lambda _: client.get().status_code, range(100)))
    assert (results.count(200), results.count(429)) == (25, 75)


@pytest.mark.parametrize(("rule", "status"), [("allow", 200), ("deny", 503)])
def test_the_outage_rule_applies_without_flooding_the_log(build, caplog, rule, status):
    kit = Kit(RateLimit("1/hour", on_store_error=rule))
    client = build(kit)
    with Sandbox(kit) as box:
        box.fail_store()
        assert statuses(client, 5) == [status] * 5
        assert (len(caplog.records), len(box.events)) == (1, 5)
        box.restore_store()
        assert statuses(client, 2) == [200, 429]


def test_the_memory_store_warns_once_of_several_workers(build, monkeypatch, caplog):
    monkeypatch.setenv("WEB_CONCURRENCY", "4")
    statuses(build(Kit()), 1)
    statuses(build(Kit(RateLimit("5/hour"))), 3)
    assert caplog.text.count("several workers") == 1


def test_the_wait_is_long_enough_for_every_limit_and_looking_costs_nothing(build, clock):
    limits = RateLimit("1/second"), RateLimit("2/hour"), RateLimit("1/minute", label="slow")
    client = build(Kit(*limits, clock=clock))
    client.get("/")
    for _ in range(3):
        refused = client.get("/")
        assert (refused.headers["Retry-After"], refused.json()["details"]["label"]) == (
            "60",
            "slow",
        )
    clock.advance(60)
    assert client.get("/").status_code == 200


def test_a_key_that_is_an_objects_address_is_an_error(build, caplog):
    assert build(Kit(RateLimit("1/hour", key=lambda r: (1, object())))).get("/").status_code == 500
    assert "Return its ID" in caplog.text
