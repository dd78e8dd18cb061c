import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from resilience_kit.testing import assert_error, sign
from tests.adapters.served_app import signature
from tests.support.processes import serve, wait_until

SERVERS = {
    "uvicorn": "asgi",
    "hypercorn": "asgi",
    "granian-asgi": "asgi",
    "gunicorn": "wsgi",
    "waitress": "wsgi",
    "granian-wsgi": "wsgi",
}


@pytest.fixture(scope="module", params=SERVERS)
def server(request):
    with serve(request.param, f"tests.adapters.served_app:{SERVERS[request.param]}") as process:
        process.name = request.param
        yield process


@pytest.fixture
def client(server):
    headers = {"Connection": "close"}  # Between threads, httpx may close a connection it reuses.
    with httpx.Client(base_url=server.url, timeout=60, headers=headers, trust_env=False) as client:
        yield client


def signed(body, key):
    return sign(signature, "/echo", body=body, headers={"Idempotency-Key": key}).headers


def test_duplicates_of_a_signed_request_run_once(client):
    headers = signed(b"hi", "duplicates")
    with ThreadPoolExecutor(10) as pool:
        sent = list(
            pool.map(lambda _: client.post("/echo", content=b"hi", headers=headers), range(50))
        )
    assert {response.status_code for response in sent} <= {200, 409}
    assert len({response.content for response in sent if response.is_success}) == 1
    assert_error(client.post("/echo", content=b"ho", headers=headers), "invalid_signature")


def test_a_chunked_upload_verifies(client):
    body = bytes(range(256)) * 1000
    response = client.post(
        "/echo", content=iter([body[:5], body[5:]]), headers=signed(body, "chunked")
    )
    assert response.content[:-16] == body


def test_a_limit_admits_exactly(client):
    with ThreadPoolExecutor(10) as pool:
        statuses = Counter(pool.map(lambda _: client.get("/limited").status_code, range(50)))
    assert statuses == {200: 20, 429: 30}


def test_a_crash_has_one_id_in_header_envelope_and_log(server, client):
    response = client.get("/crash")
    request_id = response.headers["x-request-id"]
    assert assert_error(response, "internal_error").request_id == request_id
    wait_until(lambda: request_id in server.output, "the log line")


def test_a_crash_in_a_stream_is_never_taken_for_success(server, client):
    with pytest.raises(httpx.TransportError):
        client.get("/mid-stream")
    if SERVERS[server.name] == "wsgi":
        response = client.get("/first-chunk")
        assert (
            assert_error(response, "internal_error").request_id == response.headers["x-request-id"]
        )


def test_hanging_up_in_mid_upload_leaves_no_trace(server, client):
    headers = signed(b"0123456789", "hang-up") | {"Host": "test", "Content-Length": "10"}
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall(f"POST /echo HTTP/1.1\r\n{head}\r\n01234".encode())
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(12) in (b"", b"HTTP/1.1 400")
    response = client.post("/echo", content=b"0123456789", headers=headers)
    assert (response.content[:10], response.headers.get("idempotent-replayed")) == (
        b"0123456789",
        None,
    )
    assert "Exception on /echo" not in server.output
