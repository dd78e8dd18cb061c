import pytest

from examples.partner_client import Partner
from resilience_kit import errors
from resilience_kit.testing import assert_error

ORIGIN = "https://psikologihub.example"
USER = {
    "user_id": "ext-user-001",
    "email": "john.doe@example.com",
    "name": "John Doe",
    "company": {"company_id": "comp-001"},
    "candidates": [{"candidate_id": "cand-001"}],
}
KNOWN = "ac689886217ce7c1002102d1327dfe741ecfeb3912426eac1777e80db427a1c2"


def test_a_known_signature_opens_a_session_for_its_partner_and_origin_alone(start):
    client = start("gunicorn", "partner_sessions")

    def post(partner="psikologihub-1024", user=USER, origin=ORIGIN):
        body = {"user": user, "signature": KNOWN}
        return client.post(f"/partners/{partner}/sessions", json=body, headers={"Origin": origin})

    assert (post().status_code, post().json()["partner"]) == (201, "psikologihub-1024")
    assert_error(post("acme-7"), "invalid_signature", status=401)
    assert_error(post(user=USER | {"name": "Other"}), "invalid_signature")
    assert_error(post(user={}), "schema_invalid", status=422)
    assert_error(post(origin="https://elsewhere.example"), "forbidden", status=403)
    assert_error(post("nobody"), "partner_not_found", status=404)
    assert post("nobody").headers["Content-Type"] == "application/problem+json"
    assert_error(client.get("/", headers={"Origin": ORIGIN}), "route_not_found")


def test_the_client_signs_as_the_service_expects(start):
    url = str(start("gunicorn", "partner_sessions").base_url)
    user = {"user_id": "u1", "email": "u1@acme.example", "name": "Üna"}
    acme = Partner(url, "acme-7", "another-demo-secret", "https://www.acme.example")
    assert acme.open_session(user).items() >= {"partner": "acme-7", "user_id": "u1"}.items()
    with pytest.raises(errors.UnauthorizedError):
        Partner(url, "acme-7", "wrong", ORIGIN).open_session(user)


def test_the_client_makes_three_attempts_and_stops_after_ten_failures(server, clock):
    down = server(503)
    partner = Partner(down.url, "acme-7", "secret", ORIGIN, clock=clock)
    attempts = []
    for _ in range(5):
        with pytest.raises(errors.ServiceUnavailableError) as raised:
            partner.open_session(USER)
        attempts.append(len(down.seen))
    assert (attempts, raised.type) == ([3, 6, 9, 10, 10], errors.CircuitOpenError)
