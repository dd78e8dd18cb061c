import contextlib
import json
import sqlite3

import pytest

from resilience_kit import errors
from resilience_kit.stores import Record, StoreError, Window
from resilience_kit.stores._open import open_store
from resilience_kit.stores.postgresql import PostgreSQLStore
from resilience_kit.stores.redis import RedisStore
from resilience_kit.stores.sqlite import SQLiteStore
from tests.stores.samples import FOLDER, PREFIX, WRITTEN_AT, Service


def sqlite_script(folder, script):
    with contextlib.closing(sqlite3.connect(folder / "kit.db")) as db:
        db.executescript(script)


@pytest.fixture(params=sorted(path.name for path in FOLDER.iterdir()))
def sample(request, backend, server, prefix, tmp_path, closing):
    """A store that holds what an earlier release wrote."""
    [path] = (FOLDER / request.param).glob(f"{backend}.*")
    text = path.read_text().replace(PREFIX, prefix)
    if backend == "sqlite":
        sqlite_script(tmp_path, text)
        return closing(SQLiteStore(tmp_path / "kit.db"))
    if backend == "postgresql":
        server.execute(text)
        return closing(PostgreSQLStore(server.url, prefix=prefix, server_clock=False))
    for key, value in json.loads(text).items():
        if isinstance(value, list):
            server.client.rpush(key, *map(bytes.fromhex, value))
        else:
            server.client.set(key, bytes.fromhex(value))
    return closing(RedisStore(server.url, prefix=prefix, server_clock=False))


def test_what_an_earlier_release_stored_still_counts(sample):
    now = WRITTEN_AT + 10
    service = Service(sample, now)
    for guard, key in [(service.plain, "plain"), (service.signed, "signed")]:
        response = service.order(guard, key, b"ran again")
        assert (response.status, response.body) == (201, b"\x00\xff saved")
        assert response.headers.get("Location") == "/7"

    service.limit.hit("caller")
    with pytest.raises(errors.TooManyRequestsError) as caught:
        service.limit.hit("caller")
    assert caught.value.headers["Retry-After"] == "50"

    with pytest.raises(errors.CircuitOpenError), service.breaker:
        pass

    assert sample.claim("running", b"b", b"request", 30, 600, True, now) == Record(b"request", None)
    assert sample.save("running", b"owner", b"response", 600, now)


def claim(store):
    return store.claim("key", b"me", b"request", 30, 600, True, WRITTEN_AT)


@pytest.mark.parametrize("backend", ["sqlite", "postgresql"])
def test_tables_in_a_later_format_are_refused(server, url, prefix, tmp_path, closing):
    store = closing(open_store(url))
    claim(store)
    store.close()
    if server:
        server.execute(f"UPDATE {prefix}format SET version = 2")
    else:
        sqlite_script(tmp_path, "UPDATE resilience_kit_format SET version = 2")
    with pytest.raises(StoreError, match="not in format 1"):
        claim(store)


@pytest.mark.parametrize("damage", ["response = 'text'", "expires = 'soon'", "fingerprint = 7"])
def test_a_damaged_sqlite_row_is_an_error(tmp_path, closing, damage):
    store = closing(SQLiteStore(tmp_path / "kit.db"))
    claim(store)
    sqlite_script(tmp_path, f"UPDATE resilience_kit_records SET {damage}")
    with pytest.raises(StoreError, match="cannot be read"):
        claim(store)


def test_a_file_that_is_no_database_is_an_error_and_is_left_alone(tmp_path, closing):
    path = tmp_path / "kit.db"
    path.write_text("notes " * 200)
    with pytest.raises(StoreError, match="not a database"):
        claim(closing(SQLiteStore(path)))
    assert path.read_text() == "notes " * 200


@pytest.mark.parametrize(
    "damage",
    [lambda value: b"\x02" + value[1:], lambda value: value[:-1], lambda value: b""],
    ids=["later version", "cut short", "empty"],
)
def test_an_unreadable_redis_value_is_an_error(redis_server, prefix, closing, damage):
    client, store = redis_server.client, closing(RedisStore(redis_server.url, prefix=prefix))
    reads = [
        lambda: claim(store),
        lambda: store.hit("key", [Window(5, 60)], 1, 0),
        lambda: store.tripped("key", 0),
    ]
    store.trip("key", 60, 0)
    for read in reads:
        read()
    for key in (f"{prefix}record:key", f"{prefix}circuit:key"):
        client.set(key, damage(client.get(key)))
    log = f"{prefix}hits:{{key}}:60"
    client.lset(log, 0, damage(client.lindex(log, 0)))
    for read in reads:
        with pytest.raises(StoreError, match="not in format 1"):
            read()
