"""The forum's client: four attempts, and one key for all of a POST's.

python -m examples.community_client http://127.0.0.1:8000 "A title"
"""

import sys
from typing import Any

import httpx

from resilience_kit import Clock
from resilience_kit.adapters.httpx import Transport
from resilience_kit.outbound import Policy, Retry, parse_error

RETRY = Retry(attempts=4, base=1, cap=30, jitter=1, statuses=[408, 429, *range(500, 600)])


class Community:
    """Each method gives the response's `data`, or raises an `AppError`."""

    def __init__(self, url: str, *, clock: Clock | None = None) -> None:
        policy = Policy(retry=RETRY, idempotency_keys=True, clock=clock)
        self.http = httpx.Client(base_url=url, transport=Transport(policy), timeout=10)

    def search(self, words: str) -> Any:
        return self._call("GET", "/search", params={"q": words})

    def create_post(self, title: str) -> Any:
        return self._call("POST", "/posts", json={"title": title})

    def _call(self, method: str, path: str, **options: Any) -> Any:
        try:
            return self.http.request(method, path, **options).raise_for_status().json()["data"]
        except httpx.HTTPError as failure:
            raise parse_error(failure) from failure


if __name__ == "__main__":
    url, title = sys.argv[1:]
    print(Community(url).create_post(title))
