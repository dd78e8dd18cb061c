import pytest

from resilience_kit import ApiKey, Guard, Idempotency, Kit, RateLimit, Signature, errors, schemes
from tests.support import apps
from tests.support.apps import Handler, Reply
from tests.support.wire import Sent

PREFLIGHT = {"Origin": "https://app.test", "Access-Control-Request-Method": "POST"}


def locked(**scope):
    return Kit(ApiKey(lambda key: None, **scope))


@pytest.mark.parametrize(
    "target",
    [
        "/admin/users",
        "/admin/users/",
        "//admin//users",
        "/%61dmin/users",
        "/admin%2Fusers",
        "/admin/users%0A",
        "/x/../admin/./users",
        "/admin/users?x=/health",
    ],
)
def test_no_spelling_of_a_path_escapes_its_guard(build, target):
    assert build(locked(paths="/admin/users")).get(target).status_code == 401


@pytest.mark.parametrize(
    ("pattern", "target", "covered"),
    [
        ("/hooks/*", "/hooks", True),
        ("/hooks/*", "/hooks/a/b", True),
        ("/hooks/*", "/hooksmith", False),
        ("/orders/{id}", "/orders/7", True),
        ("/orders/{id}", "/orders", False),
        ("/orders/{id}", "/orders/7/items", False),
        ("/café", "/caf%C3%A9", True),
        ("/*", "/", True),
        ("/", "/a", False),
    ],
)
def test_patterns(build, pattern, target, covered):
    assert build(locked(paths=pattern)).get(target).status_code == (401 if covered else 200)


@pytest.mark.parametrize("target", ["/health/", "/health//", "/health/x", "/public/../admin"])
def test_an_exclusion_covers_only_its_own_spelling(build, target):
    client = build(locked(exclude=["/health", "/public/*"]))
    assert (client.get("/health").status_code, client.get("/public/a").status_code) == (200, 200)
    assert client.get(target).status_code == 401


def test_paths_are_relative_to_where_the_app_is_mounted(build):
    assert build(locked(paths="/admin")).get("/admin", root="/api").status_code == 401


def test_methods_match_in_any_case_and_get_covers_head(build):
    client = build(locked(methods="get"))
    statuses = [client.request(method, "/").status_code for method in ("GET", "HEAD", "get", "PUT")]
    assert statuses == [401, 401, 401, 200]


def test_path_parameters_come_from_the_guards_own_pattern(build):
    class Echo(Guard):
        def check(self, request):
            raise errors.ConflictError(details=request.path_params)

    response = build(Kit(Echo(paths="/t/{tenant}/*"))).get("/t/caf%C3%A9/x")
    assert response.json()["details"] == {"tenant": "café"}


def test_a_preflight_needs_no_credentials_and_is_free(build):
    kit = Kit(RateLimit("1/hour"), ApiKey(lambda key: None), Signature(schemes.github(), "s"))
    client = build(kit)
    for _ in range(2):
        assert client.request("OPTIONS", "/", headers=PREFLIGHT).status_code == 200


@pytest.mark.parametrize("body", [lambda: b"secret", lambda: iter([b"sec", b"ret"])])
def test_a_preflight_carries_no_body_past_authentication_either_way(build, body):
    handler = Handler(Reply(200, body(), {"Access-Control-Allow-Origin": "*"}))
    client = build(locked(), handler)
    # HTTP/2 needs no header to announce a body.
    sent = Sent("OPTIONS", "/", [*PREFLIGHT.items()], b"x", extra={"wsgi.input_terminated": True})
    got = client.send(sent)
    assert (got.status_code, got.content, got.complete, handler.bodies) == (200, b"", True, [b""])
    assert got.headers["Access-Control-Allow-Origin"] == "*"
    assert "Content-Length" not in got.headers


def test_a_refused_preflight_keeps_its_envelope(build):
    client = build(locked(), Handler(errors.ForbiddenError()))
    assert client.request("OPTIONS", "/", headers=PREFLIGHT).code == "forbidden"


def test_a_path_without_its_first_slash_is_not_excluded(build):
    client = build(locked(exclude=["/health", "/public/*"]))
    assert [client.get(path).status_code for path in ("admin/health", "x/public")] == [401, 401]


def test_a_pattern_that_matches_no_route_is_reported(caplog):
    client = apps.build("flask", Kit(Idempotency(paths="/ordres")), routes={"/orders": Handler()})
    assert client.get("/orders").status_code == 200
    assert "Idempotency(paths='/ordres') matches no route" in caplog.text


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("OPTIONS", {}),
        ("OPTIONS", {"headers": {"Origin": "https://app.test"}}),
        ("OPTIONS", {"headers": PREFLIGHT, "body": b"{}"}),
        ("POST", {"headers": PREFLIGHT}),
    ],
)
def test_what_only_looks_like_a_preflight_is_guarded(build, method, options):
    assert build(locked()).request(method, "/", **options).status_code == 401
