"""A view hands the request to a view of REST framework, whose login the route does not show."""

import uuid

import pytest
from asgiref.sync import sync_to_async
from django.db import connections, transaction
from django.http import HttpResponse
from django.urls import path
from django.utils.decorators import method_decorator
from django.views import View
from django.views.decorators.csrf import csrf_exempt
from rest_framework import permissions, views, viewsets
from rest_framework.decorators import api_view, authentication_classes, permission_classes
from rest_framework.response import Response

from resilience_kit import Idempotency, Kit, RateLimit, keys
from resilience_kit.adapters.django import Transaction, protect
from tests.adapters.django import ledger

WARNING = "login ran after an idempotency key had been claimed"


def fresh(*args):
    return Response(uuid.uuid4().hex)


def orders(*bases, **attributes):
    attributes = {"permission_classes": [permissions.IsAuthenticated], "post": fresh, **attributes}
    return type("Orders", (*bases, views.APIView), attributes)


def by_a_function(inner):
    return csrf_exempt(lambda request: inner(request))


def by_an_async_function(inner):
    @csrf_exempt
    async def outer(request):
        return await sync_to_async(inner)(request)

    return outer


def by_a_plain_class(inner):
    return csrf_exempt(type("Outer", (View,), {"post": lambda _, r: inner(r)}).as_view())


def by_an_open_rest_view(inner):
    return api_view(["POST"])(authentication_classes([])(lambda request: inner(request._request)))


def on_the_class(guard):
    return guard(orders()).as_view()


def around_as_view(guard):
    return guard(orders().as_view())


def on_a_method(guard):
    return orders(post=guard(fresh)).as_view()


def by_method_decorator(guard):
    return method_decorator(guard, name="dispatch")(orders()).as_view()


def on_a_view_set(guard):
    return guard(orders(viewsets.ViewSetMixin, create=fresh)).as_view({"post": "create"})


def above_api_view(guard):
    return guard(api_view(["POST"])(permission_classes([permissions.IsAuthenticated])(fresh)))


OUTER = [by_a_function, by_an_async_function, by_a_plain_class, by_an_open_rest_view]
INNER = [
    on_the_class,
    around_as_view,
    on_a_method,
    by_method_decorator,
    on_a_view_set,
    above_api_view,
]


@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize("outer", OUTER)
def test_the_inner_views_late_guards_follow_its_login(usual_site, new_user, outer, inner, caplog):
    guard = protect(Idempotency(), RateLimit("1/hour", key=keys.caller))
    client = usual_site(Kit(), [path("", outer(inner(guard)))])
    ann, bob = new_user(), new_user()
    first, again = (client.post(key="k", headers=ann.token) for _ in "ab")
    assert (first.status_code, again.text) == (200, first.text)
    ann.auth_token.delete()
    assert client.post(key="k", headers=ann.token).code == "unauthorized"
    assert [client.post(key=key, headers=bob.token).status_code for key in "kl"] == [200, 429]
    assert "resilience_kit" not in [record.name for record in caplog.records]


def test_the_inner_views_early_guards_precede_its_login(usual_site):
    guard = protect(RateLimit("1/hour"), Idempotency())
    client = usual_site(Kit(), [path("", by_a_function(on_the_class(guard)))])
    assert [client.post().status_code for _ in "ab"] == [401, 429]


@pytest.mark.parametrize("place", ["on the kit", "on the outer view", "on the kit and the class"])
@pytest.mark.parametrize("outer", OUTER)
def test_a_key_claimed_before_the_login_is_never_replayed(
    usual_site, new_user, tmp_path, outer, place, caplog
):
    runs = []

    def worker():
        cls = orders(post=lambda view, request: runs.append(request) or fresh())
        view = outer((protect(Idempotency())(cls) if "class" in place else cls).as_view())
        store = f"sqlite:///{tmp_path}/kit.db"
        if "kit" in place:
            return usual_site(Kit(Idempotency(), store=store), [path("", view)])
        return usual_site(Kit(store=store), [path("", protect(Idempotency())(view))])

    ann, client = new_user(), worker()
    assert client.post(key="k", headers=ann.token).status_code == 200
    ann.auth_token.delete()
    repeats = [each.post(key="k", headers=ann.token).code for each in (client, worker())]
    assert (repeats, len(runs)) == (["idempotency_response_unavailable"] * 2, 1)
    assert WARNING in caplog.text and "Put @protect(Idempotency()) on" in caplog.text


def test_an_empty_response_is_not_replayed_either(usual_site, new_user):
    view = orders(post=lambda view, request: Response(status=204)).as_view()
    client, ann = usual_site(Kit(Idempotency()), [path("", by_a_function(view))]), new_user()
    assert [client.post(key="k", headers=ann.token).status_code for _ in "ab"] == [204, 409]


@pytest.mark.parametrize(("place", "status"), [("on the kit", 409), ("on the class", 401)])
def test_a_transaction_commits_but_gives_a_revoked_token_no_replay(
    usual_site, new_user, database, place, status
):
    guard = Idempotency(transaction=Transaction(database))
    cls = orders(post=lambda view, request: Response(ledger.write(database, "paid").name))
    kit, cls = (Kit(guard), cls) if place == "on the kit" else (Kit(), protect(guard)(cls))
    client, ann = usual_site(kit, [path("", by_a_function(cls.as_view()))]), new_user()
    assert client.post(key="k", headers=ann.token).status_code == 200
    ann.auth_token.delete()
    assert client.post(key="k", headers=ann.token).status_code == status
    assert ledger.names(database) == ["paid"]


def test_a_later_login_that_checks_nothing_new_leaves_the_replay(usual_site, new_user, caplog):
    def calling(cls):
        return orders(post=lambda view, request: cls.as_view()(request._request)).as_view()

    class Checked(orders()):
        def initial(self, request):
            super().initial(request)

    public = orders(authentication_classes=[], permission_classes=[permissions.AllowAny])
    urls = [
        path("open", by_a_function(public.as_view())),
        path("same", calling(orders())),
        path("staff", calling(orders(permission_classes=[permissions.IsAdminUser]))),
        path("checked", calling(Checked)),
    ]
    client, ann = usual_site(Kit(Idempotency()), urls), new_user(is_staff=True)

    def repeat(target):
        return [client.post(target, key=target, headers=ann.token) for _ in "ab"][1]

    assert [repeat(to).headers["idempotent-replayed"] for to in ("/open", "/same")] == ["true"] * 2
    assert WARNING not in caplog.text
    assert [repeat(to).status_code for to in ("/staff", "/checked")] == [409, 409]


@pytest.mark.parametrize("is_routed", [True, False])
def test_a_failed_login_that_is_answered_with_200_gets_no_replay(usual_site, new_user, is_routed):
    guard = protect(Idempotency(), caller=lambda request: request.headers["Authorization"])
    view = guard(orders(handle_exception=lambda view, error: HttpResponse("denied"))).as_view()
    client = usual_site(Kit(), [path("", view if is_routed else by_a_function(view))])
    ann = new_user()
    assert client.post(key="k", headers=ann.token).text != "denied"
    ann.auth_token.delete()
    assert client.post(key="k", headers=ann.token).text == "denied"


def test_a_view_that_is_tried_after_a_failed_login_has_its_guards(usual_site):
    runs, private = [], on_the_class(protect(Idempotency()))
    public = protect(Idempotency())(lambda request: runs.append(request) or HttpResponse())

    @csrf_exempt
    def outer(request):
        response = private(request)
        return public(request) if response.status_code == 401 else response

    client = usual_site(Kit(), [path("", outer)])
    assert ([client.post(key="k").status_code for _ in "ab"], len(runs)) == ([200, 200], 1)


def test_a_cache_that_answers_before_the_inner_login_is_no_way_past_the_guards(site):
    cached = orders(dispatch=lambda view, request: HttpResponse("cached"))
    view = protect(RateLimit("1/hour", key=keys.caller))(cached).as_view()
    client = site(Kit(), [path("", by_a_function(view))])
    assert [client.post().status_code for _ in "ab"] == [200, 429]


def test_the_fix_that_the_warning_names_restores_the_replay(usual_site, new_user):
    urls = [path("orders", by_a_function(on_the_class(protect(Idempotency()))))]
    client, ann = usual_site(Kit(Idempotency(exclude="/orders")), urls), new_user()
    first, again = (client.post("/orders", key="k", headers=ann.token) for _ in "ab")
    assert (first.status_code, again.text) == (200, first.text)


def test_an_inner_views_transaction_is_refused_under_atomic_requests(
    usual_site, new_user, database, caplog
):
    connections.settings[database]["ATOMIC_REQUESTS"] = True
    inner = on_the_class(protect(Idempotency(transaction=Transaction(database))))
    outer = by_a_function(inner)
    exempt = transaction.non_atomic_requests(database)(by_a_function(inner))
    client, ann = usual_site(Kit(), [path("a", outer), path("b", exempt)]), new_user()
    statuses = [client.post(to, key=to, headers=ann.token).status_code for to in ("/a", "/b")]
    assert statuses == [500, 200]
    assert "@transaction.non_atomic_requests" in caplog.text
