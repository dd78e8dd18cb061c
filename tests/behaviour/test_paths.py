import pytest

from resilience_kit import ApiKey, Guard, Kit, RateLimit, Signature, errors, schemes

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
    assert [client.request("OPTIONS", "/", headers=PREFLIGHT).status_code for _ in "ab"] == [
        200
    ] * 2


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
