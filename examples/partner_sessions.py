"""Partners open sessions for their users. Plain WSGI with Werkzeug, `problem`.

gunicorn examples.partner_sessions:app --threads 8
"""

import json
import secrets

from werkzeug.routing import Map, Rule
from werkzeug.wrappers import Request as WerkzeugRequest
from werkzeug.wrappers import Response

from resilience_kit import (
    AllowOrigins,
    Idempotency,
    Kit,
    Request,
    Signature,
    caller_of,
    errors,
)
from resilience_kit.adapters.wsgi import WSGIMiddleware

from .partner_client import SCHEME, SESSIONS

partner_secrets = {"psikologihub-1024": "demo-secret-key-123", "acme-7": "another-demo-secret"}
sessions: dict[str, tuple[str | None, str]] = {}
routes = Map([Rule("/partners/<partner>/sessions", methods=["POST"], endpoint="open")])


def secret_of(request: Request) -> str:
    partner = request.path_params["partner"]
    if partner not in partner_secrets:
        raise errors.NotFoundError("There is no such partner", code="partner_not_found")
    return partner_secrets[partner]


def service(environ, start_response):
    routes.bind_to_environ(environ).match()
    user = WerkzeugRequest(environ).get_json()["user"]  # Trust only the fields that are signed.
    token, partner = secrets.token_urlsafe(), caller_of(environ)
    sessions[token] = partner, user["user_id"]
    body = json.dumps({"token": token, "partner": partner, "user_id": user["user_id"]})
    return Response(body, 201, mimetype="application/json")(environ, start_response)


kit = Kit(
    AllowOrigins(["https://psikologihub.example", "*.acme.example"]),
    Signature(SCHEME, secret_of, caller=lambda found: found.path_params["partner"], paths=SESSIONS),
    Idempotency(),
    dialect="problem",
)
app = WSGIMiddleware(service, kit)
