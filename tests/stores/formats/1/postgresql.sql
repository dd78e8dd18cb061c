DO $schema$ BEGIN
PERFORM pg_advisory_xact_lock(hashtextextended('sample_format', 0));
IF EXISTS (
    SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'sample_format'
) THEN RETURN; END IF;

CREATE TABLE sample_format (version integer NOT NULL);
INSERT INTO sample_format VALUES (1);
CREATE TABLE sample_hits (
    key text COLLATE "C", period bigint, at bigint,
    cost bigint NOT NULL, total bigint NOT NULL, expires bigint NOT NULL,
    PRIMARY KEY (key, period, at)
);
CREATE INDEX ON sample_hits (expires);
CREATE TABLE sample_records (
    key text COLLATE "C" PRIMARY KEY, owner bytea NOT NULL, fingerprint bytea NOT NULL,
    lease_ends bigint NOT NULL, expires bigint NOT NULL, response bytea
);
CREATE INDEX ON sample_records (expires);
CREATE TABLE sample_circuits (key text COLLATE "C" PRIMARY KEY, expires bigint NOT NULL);

-- Without lock_timeout, each client that gave up would leave a backend waiting behind it.
CREATE OR REPLACE FUNCTION sample_begin(_ms bigint, _now bigint) RETURNS bigint AS $$ BEGIN
    PERFORM set_config('lock_timeout', _ms::text, true);
    RETURN coalesce(_now, (extract(epoch FROM clock_timestamp()) * 1000000)::bigint);
END $$ LANGUAGE plpgsql;

-- A quota is not worth a disk flush, least of all with its lock held.
CREATE OR REPLACE FUNCTION sample_lock(_ms bigint, _key text) RETURNS void AS $$ BEGIN
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE 'rate limits need default_transaction_isolation = read committed for this role';
    END IF;
    PERFORM sample_begin(_ms, 0), set_config('synchronous_commit', 'off', true);
    PERFORM pg_advisory_xact_lock(hashtextextended('sample_hits' || _key, 0));
END $$ LANGUAGE plpgsql;

CREATE OR REPLACE FUNCTION sample_hit(
    _ms bigint, _now bigint, _key text, _limits bigint[], _periods bigint[], _cost bigint
) RETURNS bigint[] AS $$ DECLARE
    _totals bigint[]; _answer bigint[]; _fits boolean := true;
    _at bigint; _total bigint; _span bigint; _used bigint;
BEGIN
    PERFORM sample_lock(_ms, _key);
    _now := sample_begin(_ms, _now);
    FOR n IN 1 .. cardinality(_periods) LOOP
        SELECT at, total INTO _at, _total FROM sample_hits
        WHERE key = _key AND period = _periods[n] ORDER BY at DESC LIMIT 1;
        _now := greatest(_now, _at);
        _totals[n] := coalesce(_total, 0);
    END LOOP;
    _answer := ARRAY[_now];
    FOR n IN 1 .. cardinality(_periods) LOOP
        _span := _periods[n] * 1000000;
        SELECT at, _totals[n] - total + cost INTO _at, _used FROM sample_hits
        WHERE key = _key AND period = _periods[n] AND at > _now - _span + 1 ORDER BY at LIMIT 1;
        _used := coalesce(_used, 0);
        IF _cost > _limits[n] THEN
            _at := NULL;
        ELSIF _used + _cost > _limits[n] THEN
            SELECT at INTO _at FROM sample_hits
            WHERE key = _key AND period = _periods[n] AND at > _now - _span + 1
                AND total >= _totals[n] + _cost - _limits[n] ORDER BY at LIMIT 1;
        END IF;
        _fits := _fits AND _used + _cost <= _limits[n];
        _answer := _answer || ARRAY[_used, coalesce(_at, _now) + _span - _now];
    END LOOP;
    IF _fits AND _cost > 0 THEN
        INSERT INTO sample_hits
        SELECT _key, period, _now, _cost, total + _cost, _now + period * 1000000
        FROM unnest(_periods, _totals) AS taken (period, total)
        ON CONFLICT (key, period, at)
        DO UPDATE SET cost = sample_hits.cost + _cost, total = excluded.total;
    END IF;
    RETURN _answer;
END $$ LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off;

CREATE OR REPLACE FUNCTION sample_refund(
    _ms bigint, _at bigint, _key text, _periods bigint[], _cost bigint
) RETURNS void AS $$ DECLARE _period bigint; BEGIN
    PERFORM sample_lock(_ms, _key);
    FOREACH _period IN ARRAY _periods LOOP
        UPDATE sample_hits SET cost = cost - _cost
        WHERE key = _key AND period = _period AND at = _at AND cost >= _cost;
        CONTINUE WHEN NOT FOUND;
        DELETE FROM sample_hits WHERE key = _key AND period = _period AND at = _at AND cost = 0;
        UPDATE sample_hits SET total = total - _cost
        WHERE key = _key AND period = _period AND at >= _at;
    END LOOP;
END $$ LANGUAGE plpgsql SET enable_seqscan = off;

-- The primary key decides. The loop repeats only if the row in the way vanishes meanwhile.
CREATE OR REPLACE FUNCTION sample_claim(
    _ms bigint, _now bigint, _key text, _owner bytea, _fingerprint bytea,
    _lease bigint, _ttl bigint, _take_over boolean, OUT _known bytea, OUT _response bytea
) AS $$ BEGIN
    _now := sample_begin(_ms, _now);
    LOOP
        INSERT INTO sample_records
        VALUES (_key, _owner, _fingerprint, _now + _lease, _now + _lease + _ttl)
        ON CONFLICT (key) DO NOTHING;
        EXIT WHEN FOUND;
        UPDATE sample_records SET owner = _owner, fingerprint = _fingerprint, response = NULL,
            lease_ends = _now + _lease, expires = _now + _lease + _ttl
        WHERE key = _key AND (expires <= _now + 1 OR response IS NULL AND (
            owner = _owner OR _take_over AND lease_ends <= _now + 1 AND fingerprint = _fingerprint
        ));
        EXIT WHEN FOUND;
        SELECT fingerprint, response INTO _known, _response FROM sample_records WHERE key = _key;
        EXIT WHEN FOUND;
    END LOOP;
END $$ LANGUAGE plpgsql SET enable_seqscan = off;

CREATE OR REPLACE FUNCTION sample_renew(
    _ms bigint, _now bigint, _key text, _owner bytea, _lease bigint, _ttl bigint
) RETURNS boolean AS $$ BEGIN
    _now := sample_begin(_ms, _now);
    UPDATE sample_records SET lease_ends = _now + _lease, expires = _now + _lease + _ttl
    WHERE key = _key AND owner = _owner AND response IS NULL AND expires - _now > 1;
    RETURN FOUND;
END $$ LANGUAGE plpgsql SET enable_seqscan = off;

CREATE OR REPLACE FUNCTION sample_save(
    _ms bigint, _now bigint, _key text, _owner bytea, _response bytea, _ttl bigint
) RETURNS boolean AS $$ BEGIN
    _now := sample_begin(_ms, _now);
    UPDATE sample_records SET response = _response, lease_ends = _now, expires = _now + _ttl
    WHERE key = _key AND owner = _owner AND expires - _now > 1;
    RETURN FOUND;
END $$ LANGUAGE plpgsql SET enable_seqscan = off;

CREATE OR REPLACE FUNCTION sample_release(
    _ms bigint, _now bigint, _key text, _owner bytea
) RETURNS void AS $$ BEGIN
    PERFORM sample_begin(_ms, _now);
    DELETE FROM sample_records WHERE key = _key AND owner = _owner AND response IS NULL;
END $$ LANGUAGE plpgsql SET enable_seqscan = off;

CREATE OR REPLACE FUNCTION sample_trip(
    _ms bigint, _now bigint, _key text, _span bigint
) RETURNS void AS $$ BEGIN
    _now := sample_begin(_ms, _now);
    INSERT INTO sample_circuits VALUES (_key, _now + _span)
    ON CONFLICT (key) DO UPDATE SET expires = excluded.expires;
END $$ LANGUAGE plpgsql;

CREATE OR REPLACE FUNCTION sample_tripped(_ms bigint, _now bigint, _key text) RETURNS bigint AS $$
BEGIN
    _now := sample_begin(_ms, _now);
    RETURN coalesce(
        (SELECT expires - _now FROM sample_circuits WHERE key = _key AND expires > _now + 1), 0
    );
END $$ LANGUAGE plpgsql;

CREATE OR REPLACE FUNCTION sample_sweep(_ms bigint, _now bigint) RETURNS bigint AS $$
DECLARE _hits bigint; _records bigint; BEGIN
    _now := sample_begin(_ms, _now);
    PERFORM set_config('synchronous_commit', 'off', true);
    DELETE FROM sample_hits WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM sample_hits WHERE expires <= _now - 10000000
        LIMIT 200 FOR UPDATE SKIP LOCKED
    ));
    GET DIAGNOSTICS _hits = ROW_COUNT;
    DELETE FROM sample_records WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM sample_records WHERE expires <= _now LIMIT 200 FOR UPDATE SKIP LOCKED
    ));
    GET DIAGNOSTICS _records = ROW_COUNT;
    RETURN greatest(_hits, _records);
END $$ LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off;
END $schema$;
INSERT INTO sample_hits SELECT ('(bd83d398cd3de956bba9c8e89b94da6d45e9bb8ee98dc7b7a5f0e5da9a45c470,60,1700000000000000,2,2,1700000060000000)'::sample_hits).*;
INSERT INTO sample_hits SELECT ('(bd83d398cd3de956bba9c8e89b94da6d45e9bb8ee98dc7b7a5f0e5da9a45c470,3600,1700000000000000,2,2,1700003600000000)'::sample_hits).*;
INSERT INTO sample_records SELECT (E'(6298fd715e09359764b8e10561e10f374f0f0d3bfb5fb998938e486f63580d55,"\\\\xf5d308ed397374ee3c90bcfb5519be00","\\\\xf7a4477583e3f3a580f4db8c99f72061520ffb0acd477c638a5a09c1b4c38d9a",1700000000000000,1700086400000000,"\\\\x0100c90000000b000000084c6f636174696f6e3a2f3700ff207361766564")'::sample_records).*;
INSERT INTO sample_records SELECT (E'(2534437459307e5688a4b3bf9add3abd37f9eb77d83f8611b57143986e4864f2,"\\\\xb39da058f3217d6925b3afaf8c8460da","\\\\xf7a4477583e3f3a580f4db8c99f72061520ffb0acd477c638a5a09c1b4c38d9a",1700000000000000,1700086400000000,"\\\\x0100c90000000b000000084c6f636174696f6e3a2f3700ff2073617665643130683463584f304e6a4a314c747843444f565662397a734f523665356d546263534f7a594f4859634d6b")'::sample_records).*;
INSERT INTO sample_records SELECT (E'(running,"\\\\x6f776e6572","\\\\x72657175657374",1700000030000000,1700000630000000,)'::sample_records).*;
INSERT INTO sample_circuits SELECT ('(d31ebbc268b75a9118989641b63adb72de2b36089c5357d512473c7c447b820c,1700000060000000)'::sample_circuits).*;
