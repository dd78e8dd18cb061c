"""What Starlette, FastAPI and Flask have in common, because the kit can see their routes."""

import pytest

from resilience_kit import (
    ApiKey,
    Guard,
    Idempotency,
    Kit,
    RateLimit,
    Signature,
    errors,
    keys,
    schemes,
)
from resilience_kit.testing import sign
from tests.support import apps
from tests.support.apps import Handler

pytestmark = pytest.mark.parametrize("adapter", apps.FRAMEWORKS)


def test_an_unknown_route_and_method_get_the_envelope(build):
    client = build(Kit(), routes={"/a": Handler()})
    assert (client.get("/b").status_code, client.get("/b").code) == (404, "route_not_found")
    refused = client.request("TRACE", "/a")
    assert (refused.status_code, refused.code) == (405, "method_not_allowed")
    assert "POST" in refused.headers["allow"]


def test_an_endpoint_is_a_method_and_a_template(build):
    routes = {"/users/{id}": Handler(), "/teams/{id}": Handler()}
    client = build(Kit(RateLimit("1/hour", key=keys.endpoint)), routes=routes)
    calls = [("GET", "/users/1"), ("HEAD", "/users/2"), ("PUT", "/users/1"), ("GET", "/teams/1")]
    calls += [("GET", "/x"), ("GET", "/y")]
    assert [client.request(*call).status_code for call in calls] == [200, 429, 200, 200, 404, 429]


def test_a_guard_sees_the_route_and_its_parameters(build):
    class Echo(Guard):
        def check(self, request):
            raise errors.ConflictError(request.route, details=request.path_params)

    body = build(Kit(), routes={"/u/{id}": Handler()}, guards=[Echo()]).get("/u/7").json()
    assert (body["message"] in ("/u/{id}", "/u/<id>"), body["details"]) == (True, {"id": "7"})


def test_an_authentication_pattern_that_matches_no_route_stops_the_app(build, caplog):
    handler = Handler()
    client = build(Kit(ApiKey(lambda key: None, paths="/hoks/*")), routes={"/hooks/a": handler})
    assert [client.get("/hooks/a").code for _ in "ab"] == ["internal_error"] * 2
    assert handler.runs == 0
    assert "ApiKey(paths='/hoks/*') matches no route" in caplog.text


def test_a_view_has_its_own_guards(build):
    signature, handler = Signature(schemes.stripe(), "secret"), Handler()
    client = build(Kit(), handler, guards=[RateLimit("3/hour"), signature, Idempotency()])
    signed = sign(signature, "/", json={"a": 1}, headers={"Idempotency-Key": "k"})
    responses = [client.post(headers=signed.headers, body=signed.body) for _ in "ab"]
    assert [(r.text, r.headers["x-ratelimit-remaining"]) for r in responses] == [
        ("run 1", "2"),
        ("run 1", "1"),
    ]
    assert [client.post().status_code for _ in "ab"] == [401, 429]
    assert handler.bodies == [signed.body]


def test_the_kits_idempotency_never_answers_before_a_views_signature(build):
    signature = Signature(schemes.github(), "secret")
    client = build(Kit(Idempotency()), guards=[signature])
    assert client.post(key="k", headers=sign(signature, "/").headers).text == "run 1"
    assert client.post(key="k").status_code == 401
    assert client.post(key="k", headers=sign(signature, "/").headers).text == "run 1"


def test_idempotency_on_both_the_kit_and_the_view_claims_once(build):
    client = build(Kit(Idempotency()), guards=[Idempotency(required=True)])
    assert [client.post(key="k").text for _ in "ab"] == ["run 1", "run 1"]
    assert client.post().code == "idempotency_key_required"


def test_one_guard_on_two_views_is_one_quota(build):
    client = build(Kit(), routes={"/a": Handler(), "/b": Handler()}, guards=[RateLimit("1/hour")])
    assert [client.get(path).status_code for path in ("/a", "/b")] == [200, 429]


def test_a_crash_in_a_protected_view_frees_its_key(build):
    client = build(Kit(), Handler(ValueError(), b"ok"), guards=[Idempotency()])
    assert [client.post(key="k").status_code for _ in "ab"] == [500, 200]


def test_protect_checks_its_guards_at_once(adapter):
    protect = apps.PROTECT[adapter]
    with pytest.raises(ValueError, match="Put ApiKey before Idempotency"):
        protect(Idempotency(), ApiKey(str))
    with pytest.raises(TypeError, match="Expected a guard"):
        protect(lambda: None)
    with pytest.raises(TypeError, match="on its methods"):
        protect(Idempotency())(Handler)


def test_install_refuses_to_run_twice_or_on_another_framework(build, adapter):
    install = getattr(apps, f"{adapter}_adapter").install
    with pytest.raises(RuntimeError, match="already has a kit"):
        install(build(Kit()).app, Kit())
    with pytest.raises(TypeError, match="Middleware"):
        install(lambda *args: None, Kit())
