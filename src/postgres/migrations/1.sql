-- Numbers that take all 64 bits are 8 bytes, big-endian.

CREATE TABLE ampoule_organisation (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    format integer NOT NULL,
    -- Raised by each commit that held the organisation, and by each that held everything.
    revision bigint NOT NULL DEFAULT 0,
    generation bigint NOT NULL DEFAULT 0,
    -- A JWE under the key in the relays' homes.
    secrets text
);
INSERT INTO ampoule_organisation (format) VALUES (0);

CREATE TABLE ampoule_logs (
    log uuid PRIMARY KEY,
    place bigint NOT NULL,
    hash bytea NOT NULL,
    -- The highest Lamport time in it, and the counter of the relay that last wrote it.
    latest bytea NOT NULL,
    clock bytea NOT NULL,
    -- The ids of the transactions that last did each of these to it, or 0.
    grown bigint NOT NULL,
    reduced bigint NOT NULL,
    regranted bigint NOT NULL,
    founded bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE INDEX ampoule_logs_grown ON ampoule_logs (grown);

CREATE TABLE ampoule_segments (
    log uuid,
    last_place bigint,
    body bytea NOT NULL,
    PRIMARY KEY (log, last_place)
);
-- Ciphertext does not compress.
ALTER TABLE ampoule_segments ALTER body SET STORAGE EXTERNAL;

-- Each entry's Lamport time and hash.
CREATE TABLE ampoule_entries (
    log uuid,
    key bytea,
    place bigint NOT NULL,
    PRIMARY KEY (log, key)
);

-- Invites, deposits, the directory and the groups' states.
CREATE TABLE ampoule_rows (
    shelf smallint,
    key bytea,
    value bytea NOT NULL,
    PRIMARY KEY (shelf, key)
);
