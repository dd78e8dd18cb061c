"""A partner's client: signed fields, the default retries, and a breaker that goes by rate.

python -m examples.partner_client http://127.0.0.1:8000
"""

import sys
from typing import Any
from urllib.parse import quote

import requests

from resilience_kit import CircuitBreaker, Clock, Signature, schemes
from resilience_kit.adapters.requests import Adapter
from resilience_kit.outbound import Policy, parse_error

SESSIONS = "/partners/{partner}/sessions"
SCHEME = schemes.fields(
    "{partner}",
    "user.user_id",
    "user.email",
    "user.name",
    "user.company.company_id",
    "user.candidates[].candidate_id",
    optional=["user.company.company_id", "user.candidates[].candidate_id"],
)


class Partner:
    def __init__(
        self, url: str, name: str, secret: str, origin: str, *, clock: Clock | None = None
    ) -> None:
        policy = Policy(
            signature=Signature(SCHEME, secret, paths=SESSIONS),
            breaker=CircuitBreaker.by_rate(),
            idempotency_keys=True,
            clock=clock,
        )
        self.url = url + SESSIONS.format(partner=quote(name, safe=""))
        self.http = requests.Session()
        self.http.headers["Origin"] = origin
        self.http.mount(url, Adapter(policy))

    def open_session(self, user: dict[str, Any]) -> dict[str, str]:
        """Raises an `AppError`: `CircuitOpenError` at once, if the service has kept failing."""
        response = self.http.post(self.url, json={"user": user}, timeout=10)
        if error := parse_error(response):
            raise error
        return response.json()


if __name__ == "__main__":
    acme = Partner(sys.argv[1], "acme-7", "another-demo-secret", "https://www.acme.example")
    print(acme.open_session({"user_id": "u1", "email": "u1@acme.example", "name": "User One"}))
