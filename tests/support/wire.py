"""Calls an ASGI or WSGI app in process, with more control than a test client gives."""

import asyncio
import io
import json
import sys
from dataclasses import dataclass, field
from urllib.parse import unquote

from werkzeug.datastructures import Headers


@dataclass
class Sent:
    """A request. `pieces` splits the body; with `hang_up`, the last piece never comes."""

    method: str
    target: str
    headers: list
    body: bytes = b""
    client: str | None = "192.0.2.1"
    root: str = ""
    piece: int | None = None
    hang_up: bool = False
    on_chunk: object = None
    extra: dict = field(default_factory=dict)

    def pieces(self):
        size = self.piece or max(len(self.body), 1)
        body = self.body[:-1] if self.hang_up else self.body
        return [body[at : at + size] for at in range(0, len(body), size)] or [b""]


@dataclass
class Received:
    status_code: int | None = None
    headers: Headers = field(default_factory=Headers)
    chunks: list = field(default_factory=list)
    complete: bool = False
    raised: BaseException | None = None
    bytes_read: int = 0

    @property
    def content(self):
        return b"".join(self.chunks)

    @property
    def text(self):
        return self.content.decode()

    def json(self):
        return json.loads(self.content)

    @property
    def code(self):
        return self.json()["error_code"]


def scope_of(sent):
    path, _, query = sent.target.partition("?")
    return {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": sent.method,
        "scheme": "http",
        "path": sent.root + unquote(path),
        "raw_path": (sent.root + path).encode(),
        "root_path": sent.root,
        "query_string": query.encode(),
        "client": sent.client and (sent.client, 50000),
        "server": ("test", 80),
        "headers": [(n.lower().encode(), v.encode("latin-1")) for n, v in sent.headers],
        **sent.extra,
    }


async def call_asgi(app, sent):
    got, pieces = Received(), sent.pieces()[::-1]

    async def receive():
        if pieces:
            got.bytes_read += len(pieces[-1])
            body = pieces.pop()
            return {"type": "http.request", "body": body, "more_body": bool(pieces) or sent.hang_up}
        if not sent.hang_up:
            await asyncio.Event().wait()
        return {"type": "http.disconnect"}

    async def send(message):
        assert not got.complete
        if message["type"] == "http.response.start":
            assert got.status_code is None, "a second response began"
            got.status_code = message["status"]
            got.headers = Headers(
                [(n.decode(), v.decode("latin-1")) for n, v in message["headers"]]
            )
        else:
            got.chunks.append(message.get("body", b""))
            got.complete = not message.get("more_body")
        if sent.on_chunk:
            await asyncio.to_thread(sent.on_chunk, got)

    try:
        await app(scope_of(sent), receive, send)
    except Exception as error:
        got.raised = error
    return got


class _Input(io.BytesIO):
    def __init__(self, sent, got):
        super().__init__(b"".join(sent.pieces()))
        self._piece, self._got = sent.piece or 2**30, got

    def read(self, size=-1):
        data = super().read(size if size < 0 else min(size, self._piece))
        self._got.bytes_read += len(data)
        return data


def environ_of(sent, stream):
    path, _, query = sent.target.partition("?")
    environ = {
        "REQUEST_METHOD": sent.method,
        "SCRIPT_NAME": sent.root,
        "PATH_INFO": unquote(path, "latin-1"),
        "QUERY_STRING": query,
        "SERVER_NAME": "test",
        "SERVER_PORT": "80",
        "SERVER_PROTOCOL": "HTTP/1.1",
        "REMOTE_ADDR": sent.client or "",
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "http",
        "wsgi.input": stream,
        "wsgi.errors": sys.stderr,
        "wsgi.multithread": True,
        "wsgi.multiprocess": False,
        "wsgi.run_once": False,
    }
    for name, value in sent.headers:
        key = name.upper().replace("-", "_")
        key = key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"
        environ[key] = f"{environ[key]},{value}" if key in environ else value
    if "HTTP_TRANSFER_ENCODING" in environ:
        environ["wsgi.input_terminated"] = True
    return environ | sent.extra


def call_wsgi(app, sent):
    got = Received()
    environ = environ_of(sent, _Input(sent, got))

    def start_response(status, headers, exc_info=None):
        assert got.status_code is None or (exc_info and not got.chunks), "a second response began"
        got.status_code, got.headers = int(status[:3]), Headers(headers)
        return got.chunks.append

    try:
        body = app(environ, start_response)
        try:
            for chunk in body:
                got.chunks.append(chunk)
                if sent.on_chunk:
                    sent.on_chunk(got)
            got.complete = True
        finally:
            getattr(body, "close", int)()
    except Exception as error:
        got.raised = error
    return got


class Client:
    def __init__(self, app, is_asgi):
        self.app, self.is_asgi = app, is_asgi

    def request(self, method, target, *, headers=(), body=b"", chunked=False, **options):
        return self.send(
            prepare(method, target, headers=headers, body=body, chunked=chunked, **options)
        )

    def send(self, sent):
        return asyncio.run(call_asgi(self.app, sent)) if self.is_asgi else call_wsgi(self.app, sent)

    def get(self, target="/", **options):
        return self.request("GET", target, **options)

    def post(self, target="/", *, key=None, headers=(), **options):
        headers = dict(headers) | ({} if key is None else {"Idempotency-Key": key})
        return self.request("POST", target, headers=headers, **options)


def prepare(method, target, *, headers=(), body=b"", chunked=False, **options):
    headers = list(headers.items() if hasattr(headers, "items") else headers)
    names = {name.lower() for name, _ in headers}
    if chunked:
        headers.append(("Transfer-Encoding", "chunked"))
    elif body and "content-length" not in names:
        headers.append(("Content-Length", str(len(body))))
    if "host" not in names:
        headers.append(("Host", "test"))
    return Sent(method, target, headers, body, **options)
