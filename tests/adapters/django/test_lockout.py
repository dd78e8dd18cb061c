"""A lockout by user name, as `docs/migration.md` gives it."""

import pytest
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from rest_framework.decorators import api_view, permission_classes
from rest_framework.permissions import IsAuthenticated

from resilience_kit import Kit, RateLimit
from resilience_kit.adapters.django import protect


@pytest.mark.parametrize("content_type", ["multipart", "urlencoded"])
def test_the_key_may_read_the_form_and_the_count_can_be_reset(project, content_type):
    lockout = RateLimit(
        "2/15m",
        key=lambda request: request.native.POST.get("username", ""),
        needs_body=True,
        count_if=lambda status: status == 401,
    )

    @protect(lockout)
    def log_in(request):
        return HttpResponse(status=200 if request.POST["password"] == "right" else 401)

    def attempt(name, password):
        if content_type == "multipart":
            return Client().post("/", {"username": name, "password": password}).status_code
        form = f"username={name}&password={password}"
        return Client().post("/", form, "application/x-www-form-urlencoded").status_code

    with project(Kit(), [path("", log_in)]):
        lockout.hit("ada")
        assert [attempt("ada", word) for word in ("right", "a", "right")] == [200, 401, 429]
        assert attempt("bob", "right") == 200
        lockout.reset("ada")
        assert attempt("ada", "right") == 200


@pytest.mark.parametrize("needs_body", [False, True])
def test_it_counts_rest_frameworks_401s_or_says_that_it_cannot(usual_site, caplog, needs_body):
    lockout = RateLimit(
        "2/15m", key=lambda request: "ada", needs_body=needs_body, count_if=lambda code: code == 401
    )

    @api_view(["POST"])
    @permission_classes([IsAuthenticated])
    @protect(lockout)
    def view(request):
        return HttpResponse()

    client = usual_site(Kit(), [path("", view)])
    statuses = [client.post(headers={"Authorization": "Token guess"}).status_code for _ in "abc"]
    assert statuses == [401, 401, 429 if needs_body else 401]
    assert caplog.text.count("missed a failed login") == (0 if needs_body else 1)
