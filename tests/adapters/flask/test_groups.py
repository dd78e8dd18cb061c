"""`protect(...)(blueprint)`."""

import itertools

import flask
import pytest
from flask.views import MethodView

from resilience_kit import ApiKey, Guard, Idempotency, Kit, RateLimit, caller_of, keys
from resilience_kit.adapters.flask import install, protect

KEY = {"Idempotency-Key": "k"}


def blueprint(name, *paths, guards=(), **options):
    group = flask.Blueprint(name, __name__, url_prefix=f"/{name}")
    for path in paths:
        group.add_url_rule(path, path, lambda **_: "ok")
    return protect(*guards, **options)(group) if guards or options else group


def serving(*blueprints, kit=None):
    app = flask.Flask("app")
    app.testing = True
    install(app, kit or Kit())
    for group in blueprints:
        app.register_blueprint(group)
    return app.test_client()


def statuses(client, *paths, **options):
    return [client.get(path, **options).status_code for path in paths]


class Notes(Guard):
    def __init__(self, seen, name):
        super().__init__()
        self.seen, self.name = seen, name

    def check(self, request):
        self.seen.append(self.name)


def test_the_routes_of_a_blueprint_share_its_quota_and_others_are_left_alone():
    api = blueprint("api", "/a", "/b", guards=[RateLimit("2/hour")])
    client = serving(api, blueprint("site", "/c"))
    paths = "/api/a", "/api/b", "/api/a", "/site/c", "/api/absent"
    assert statuses(client, *paths) == [200, 200, 429, 200, 404]


def test_it_covers_nested_blueprints_and_not_the_one_around_it():
    outer, inner = blueprint("outer", "/a"), blueprint("inner", "/a")
    middle = blueprint("middle", guards=[ApiKey(lambda key: None)])
    middle.register_blueprint(inner)
    outer.register_blueprint(middle)
    assert statuses(serving(outer), "/outer/a", "/outer/middle/inner/a") == [200, 401]


def test_it_may_come_after_registration_and_holds_under_every_name():
    api = blueprint("api", "/a")
    client = serving(api)
    client.application.register_blueprint(api, name="old", url_prefix="/old")
    protect(RateLimit("1/hour"))(api)
    assert statuses(client, "/api/a", "/old/a") == [200, 429]


def test_guards_run_from_the_kit_inwards_and_after_the_hooks():
    seen = []
    outer = blueprint("outer", guards=[Notes(seen, "outer")])
    inner = blueprint("inner", guards=[Notes(seen, "inner")])
    protect(Notes(seen, "inner again"))(inner)
    inner.before_request(lambda: seen.append("login"))
    inner.get("/")(protect(Notes(seen, "view"))(lambda: seen.append("ran") or "ok"))
    outer.register_blueprint(inner)
    serving(outer, kit=Kit(Notes(seen, "kit"))).get("/outer/inner/")
    assert seen == ["login", "kit", "outer", "inner", "inner again", "view", "ran"]


def test_a_views_limit_adds_to_its_blueprints_and_its_refusal_costs_the_blueprint_nothing():
    api = blueprint("api", "/other", guards=[RateLimit("3/hour")])
    api.get("/tight")(protect(RateLimit("1/hour"))(lambda: "ok"))
    paths = ["/api/tight"] * 3 + ["/api/other"] * 3
    assert statuses(serving(api), *paths) == [200, 429, 429, 200, 200, 429]


def test_one_route_is_exempted_by_its_whole_path():
    key = ApiKey(lambda key: None, exclude=["/api/health", "/api/docs/{page}"])
    client = serving(blueprint("api", "/health", "/docs/<page>", "/secret", guards=[key]))
    assert statuses(client, "/api/health", "/api/docs/1", "/api/secret") == [200, 200, 401]


def test_keys_are_per_user_and_a_request_that_the_login_hook_refuses_gets_no_replay():
    runs, users = itertools.count(1), {"ada", "bob"}
    api = blueprint("api", guards=[Idempotency()], caller=lambda request: flask.g.user)
    api.post("/")(lambda: str(next(runs)))

    @api.before_request
    def login():
        flask.g.user = flask.request.headers.get("X-User")
        return None if flask.g.user in users else ("Who are you?", 401)

    def post(user):
        return client.post("/api/", headers=KEY | {"X-User": user}).text

    client = serving(api)
    assert [post("ada"), post("bob"), post("ada")] == ["1", "2", "1"]
    users.remove("ada")
    assert post("ada") == "Who are you?"


def test_the_caller_nearest_to_the_view_wins():
    def whoami():
        return caller_of(flask.request)

    api, site = blueprint("api", caller=lambda request: "blueprint"), blueprint("site")
    api.add_url_rule("/a", "a", whoami), site.add_url_rule("/a", "a", whoami)
    api.add_url_rule("/b", "b", protect(caller=lambda request: "view")(whoami))
    client = serving(api, site, kit=Kit(caller=lambda request: "kit"))
    answers = [client.get(path).text for path in ("/site/a", "/api/a", "/api/b")]
    assert answers == ["kit", "blueprint", "view"]


def test_class_based_views_and_static_files_are_covered(tmp_path):
    class Orders(MethodView):
        def get(self):
            return "ok"

    (tmp_path / "report.txt").write_text("secret")
    api = flask.Blueprint("api", __name__, tmp_path, "/files", url_prefix="/api")
    api.add_url_rule("/orders", view_func=Orders.as_view("orders"))
    client = serving(protect(ApiKey(lambda key: None))(api))
    assert statuses(client, "/api/orders", "/api/files/report.txt") == [401, 401]


def test_an_endpoint_whose_name_has_a_dot_is_still_its_blueprints():
    api = blueprint("api", guards=[ApiKey(lambda key: None)])
    api.record(lambda state: state.add_url_rule("/a", "v1.a", lambda: "ok"))
    assert statuses(serving(api), "/api/a") == [401]


def test_a_blueprint_may_serve_two_apps_whose_kits_count_apart():
    api = blueprint("api", "/a", guards=[RateLimit("1/hour", key=keys.endpoint)])
    assert [statuses(serving(api), "/api/a", "/api/a") for _ in "ab"] == [[200, 429]] * 2


@pytest.mark.parametrize("installed", [False, True])
def test_its_views_run_only_in_an_app_with_a_kit_however_late_that_is_installed(installed, caplog):
    app, api = flask.Flask("app"), blueprint("api", "/a", guards=[RateLimit("9/hour")])
    outer = blueprint("outer", "/a")
    api.register_blueprint(blueprint("inner", "/a"))
    outer.register_blueprint(api)
    app.register_blueprint(outer)
    if installed:
        install(app, Kit())
    sent = statuses(app.test_client(), "/outer/a", "/outer/api/a", "/outer/api/inner/a")
    assert sent == ([200, 200, 200] if installed else [200, 500, 500])
    assert ("Call install(app, kit)" in caplog.text) != installed


@pytest.mark.parametrize("installed, status", [(False, 500), (True, 401)])
def test_a_blueprint_that_is_guarded_once_registered_is_never_left_open(installed, status, caplog):
    app, api = flask.Flask("app"), blueprint("api", "/a")
    app.register_blueprint(api)
    app.register_blueprint(blueprint("open", "/a"))
    protect(ApiKey(lambda key: None))(api)
    if installed:
        install(app, Kit())
    assert statuses(app.test_client(), "/api/a", "/open/a") == [status, 200]
    assert ("The blueprint api has protect(...)" in caplog.text) != installed


def test_mistakes_are_named():
    async def caller(request):
        return "ada"

    with pytest.raises(TypeError, match="to its Kit"):
        protect(RateLimit("1/hour"))(flask.Flask("app"))
    with pytest.raises(TypeError, match="async"):
        protect(caller=caller)
