"""A project with Django's usual middleware, under real servers."""

import json
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from django.db import connections

from resilience_kit import Signature, schemes
from resilience_kit.testing import assert_error, sign
from tests.adapters.django import ledger
from tests.support.processes import serve, wait_until

SERVERS = {"gunicorn": "wsgi", "uvicorn": "asgi"}


@pytest.fixture(scope="module", params=SERVERS)
def server(request, tmp_path_factory):
    app = f"tests.adapters.django.served_project:{SERVERS[request.param]}"
    with serve(request.param, app, env={"TMPDIR": str(tmp_path_factory.mktemp("site"))}) as process:
        yield process


@pytest.fixture
def client(server):
    headers = {"Connection": "close"}  # Between threads, httpx may close a connection it reuses.
    with httpx.Client(base_url=server.url, timeout=60, headers=headers, trust_env=False) as client:
        yield client


def signed(body, key):
    signature = Signature(schemes.timestamped(), "secret")
    return sign(signature, "/echo", body=body, headers={"Idempotency-Key": key}).headers


def at_once(count, send):
    with ThreadPoolExecutor(10) as pool:
        return list(pool.map(lambda _: send(), range(count)))


def test_duplicates_of_a_signed_request_run_once(client):
    headers = signed(b"hi", "duplicates")
    sent = at_once(30, lambda: client.post("/echo", content=b"hi", headers=headers))
    assert {response.status_code for response in sent} <= {200, 409}
    assert len({response.content for response in sent if response.is_success}) == 1
    assert_error(client.post("/echo", content=b"ho", headers=headers), "invalid_signature")


def test_a_chunked_upload_verifies(client):
    body = bytes(range(256)) * 1000
    response = client.post("/echo", content=iter([body[:5], body[5:]]), headers=signed(body, "c"))
    assert response.content[:-16] == body


def test_a_limit_admits_exactly(client):
    assert Counter(at_once(50, lambda: client.get("/limited").status_code)) == {200: 20, 429: 30}


def test_a_crash_has_one_id_in_header_envelope_and_log(server, client):
    response = client.get("/crash")
    request_id = response.headers["x-request-id"]
    assert assert_error(response, "internal_error").request_id == request_id
    wait_until(lambda: request_id in server.output, "the log line")


def test_a_crash_in_a_stream_is_logged_and_never_taken_for_success(server, client):
    with pytest.raises(httpx.TransportError):
        client.get("/stream", headers={"X-Request-ID": "streaming"})
    wait_until(lambda: "request streaming" in server.output, "the log line")


def test_a_client_that_gives_up_gets_the_result_on_its_retry(server, client, tmp_path):
    flag = tmp_path / "running"
    target = f"/waits?flag={flag}"
    head = f"POST {target} HTTP/1.1\r\nHost: 127.0.0.1\r\nIdempotency-Key: gives-up\r\n\r\n"
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall(head.encode())
        wait_until(flag.exists, "the view to begin")

    def retry():
        return client.post(target, headers={"Idempotency-Key": "gives-up"})

    assert_error(retry(), "idempotency_in_progress")
    flag.unlink()
    wait_until(lambda: retry().status_code != 409, "the view to end")
    assert retry().headers["idempotent-replayed"] == "true"


@pytest.mark.parametrize("name", SERVERS)
def test_duplicates_killed_workers_and_failed_commits_leave_one_row_for_each_key(
    name, database, tmp_path
):
    described = connections.settings[database] | {"ATOMIC_REQUESTS": name == "gunicorn"}
    env = {"LEDGER": json.dumps(described), "TMPDIR": str(tmp_path)}
    app = f"tests.adapters.django.served_project:{SERVERS[name]}"
    flags = ["--preload"] if name == "gunicorn" else ["--timeout-worker-healthcheck", "60"]
    keys, answers = [f"k{number:02}" for number in range(12)], set()

    def post(key, **headers):
        """Gives the status, or None if the connection broke."""
        headers = {"Idempotency-Key": key, **headers}
        try:
            response = httpx.post(
                f"{process.url}/pay", headers=headers, timeout=60, trust_env=False
            )
        except httpx.TransportError:
            return None
        if response.status_code == 200:
            answers.add(response.json()["name"])
        return response.status_code

    def is_paid(key):
        status = post(key)
        assert status in (200, 409, None), process.output
        return status == 200

    def pay(key):
        # If a worker dies during uvicorn's health check, none is restarted until that times out.
        at_once(4, lambda: wait_until(lambda: is_paid(key), f"payment {key}", timeout=180))

    with serve(name, app, *flags, workers=2, env=env) as process, ThreadPoolExecutor(3) as clients:
        list(clients.map(pay, keys[3:]))  # The first requests also race to create the table.
        assert post(keys[0], Parent="999") == 500
        assert post(keys[1], Die="before the commit") is None
        assert len(ledger.names(database)) == 9
        assert post(keys[2], Die="after the commit") is None
        assert len(ledger.names(database)) == 10
        list(clients.map(pay, keys))
    assert sorted(answers) == ledger.names(database)
    assert [answer.split()[0] for answer in sorted(answers)] == keys
