"""Every client that takes a policy, behind one sync interface."""

import asyncio
import contextvars
import importlib
import ssl
from collections.abc import Iterator

import httpx
import httpx2
import requests

from resilience_kit.adapters.requests import Adapter

KINDS = ["httpx", "httpx-async", "httpx2", "httpx2-async", "requests"]
FAILURES = (httpx.TransportError, httpx2.TransportError, requests.RequestException)

_TRUSTS_NOBODY = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Far quicker to make than the default.


def open_client(kind, policy):
    if kind == "requests":
        return Requests(policy)
    name, _, is_async = kind.partition("-")
    library = importlib.import_module(name)
    adapters = importlib.import_module(f"resilience_kit.adapters.{name}")
    return (AsyncHttpx if is_async else Httpx)(library, adapters, policy)


def call_sync(target, method, *args, **kwargs):
    return getattr(target, method)(*args, **kwargs)


def call_async(target, method, *args, **kwargs):
    return asyncio.run(getattr(target, f"a{method}")(*args, **kwargs))


class Requests:
    def __init__(self, policy):
        self._session = requests.Session()
        self._session.trust_env = False
        for prefix in ("http://", "https://"):
            self._session.mount(prefix, Adapter(policy))
        self.close = self._session.close

    def request(self, method, url, content=None, timeout=30, **options):
        return self._session.request(method, url, data=content, timeout=timeout, **options)

    def first_bytes(self, url):
        with self._session.get(url, stream=True, timeout=30) as response:
            return response.raw.read(4)


class Httpx:
    def __init__(self, library, adapters, policy):
        transport = adapters.Transport(policy, library.HTTPTransport(verify=_TRUSTS_NOBODY))
        self._client = library.Client(transport=transport, follow_redirects=True, timeout=30)
        self.request, self.close = self._client.request, self._client.close

    def first_bytes(self, url):
        with self._client.stream("GET", url) as response:
            return next(response.iter_bytes(4))


class AsyncHttpx:
    def __init__(self, library, adapters, policy):
        inner = library.AsyncHTTPTransport(verify=_TRUSTS_NOBODY)
        transport = adapters.AsyncTransport(policy, inner)
        self._client = library.AsyncClient(transport=transport, follow_redirects=True, timeout=30)
        self._runner = asyncio.Runner()

    def request(self, method, url, content=None, **options):
        if isinstance(content, Iterator):
            content = _asynchronously(content)
        coroutine = self._client.request(method, url, content=content, **options)
        return self._runner.run(coroutine, context=contextvars.copy_context())

    def first_bytes(self, url):
        async def read():
            async with self._client.stream("GET", url) as response:
                return await anext(response.aiter_bytes(4))

        return self._runner.run(read())

    def close(self):
        self._runner.run(self._client.aclose())
        self._runner.close()


async def _asynchronously(chunks):
    for chunk in chunks:
        yield chunk
