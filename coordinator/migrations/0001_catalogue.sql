-- One text for SQLite and PostgreSQL; src/sql/sqlite.rs lists what SQLite reads differently.
-- Times are milliseconds since 1970, flags are 0 or 1, and states are the words of the API.

CREATE SEQUENCE name_ids;
CREATE SEQUENCE version_ids;
CREATE SEQUENCE copy_ids;
CREATE SEQUENCE job_ids;
CREATE SEQUENCE rule_ids;
CREATE SEQUENCE event_ids;
CREATE SEQUENCE mount_log_ids;
CREATE SEQUENCE other_ids;

-- This archive, and every other that a version came from.
CREATE TABLE archives (
    id  BIGINT PRIMARY KEY,
    uid TEXT NOT NULL UNIQUE
);

-- One row.
CREATE TABLE catalogue (
    id            BIGINT PRIMARY KEY CHECK (id = 1),
    archive_id    BIGINT NOT NULL REFERENCES archives,
    epoch         BIGINT NOT NULL,
    -- Ticket keys are derived from it.
    secret        BYTEA NOT NULL,
    -- While not null, paused jobs with a higher id are due for a fresh start.
    revival_after BIGINT
);

-- Where copies can be -----------------------------------------------------------------------------

CREATE TABLE sites (
    id    BIGINT PRIMARY KEY,
    name  TEXT COLLATE "C" NOT NULL UNIQUE,
    kind  TEXT,
    -- Of good copies.
    files BIGINT NOT NULL DEFAULT 0,
    bytes BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE site_attributes (
    site_id BIGINT NOT NULL REFERENCES sites,
    key     TEXT NOT NULL,
    value   TEXT NOT NULL,
    PRIMARY KEY (site_id, key)
);

CREATE TABLE daemons (
    id      BIGINT PRIMARY KEY,
    name    TEXT NOT NULL UNIQUE,
    session BIGINT NOT NULL UNIQUE,
    url     TEXT,
    -- Null after its goodbye.
    seen_at BIGINT
);

CREATE TABLE volumes (
    id         BIGINT PRIMARY KEY,
    uid        TEXT NOT NULL UNIQUE,
    site_id    BIGINT NOT NULL REFERENCES sites,
    daemon_id  BIGINT NOT NULL REFERENCES daemons,
    free_bytes BIGINT NOT NULL DEFAULT 0,
    fault      TEXT
);

CREATE TABLE pools (
    id      BIGINT PRIMARY KEY,
    site_id BIGINT NOT NULL REFERENCES sites,
    name    TEXT NOT NULL,
    UNIQUE (site_id, name)
);

-- A changer, or a lone drive's shelf. It has the name of its daemon.
CREATE TABLE libraries (
    daemon_id BIGINT PRIMARY KEY REFERENCES daemons,
    site_id   BIGINT NOT NULL REFERENCES sites,
    has_robot BIGINT NOT NULL,
    media     TEXT,
    -- JSON, from its daemon's last heartbeat.
    loader    TEXT
);

CREATE TABLE drives (
    id          BIGINT PRIMARY KEY,
    name        TEXT COLLATE "C" NOT NULL UNIQUE,
    site_id     BIGINT NOT NULL REFERENCES sites,
    daemon_id   BIGINT NOT NULL REFERENCES daemons,
    -- The name of the daemon that owns its robot, which may not have said hello yet.
    library     TEXT NOT NULL,
    -- JSON, from its daemon's last heartbeat.
    status      TEXT NOT NULL,
    -- Why it was set down.
    down        TEXT,
    failures    BIGINT NOT NULL DEFAULT 0,
    failed_with BIGINT
);

CREATE TABLE tapes (
    id             BIGINT PRIMARY KEY,
    barcode        TEXT COLLATE "C" NOT NULL UNIQUE,
    site_id        BIGINT NOT NULL REFERENCES sites,
    -- Whose robot can reach it. Null while it is in no library.
    daemon_id      BIGINT REFERENCES daemons,
    pool_id        BIGINT REFERENCES pools,
    state          TEXT NOT NULL,
    reason         TEXT,
    media          TEXT,
    exported       BIGINT NOT NULL DEFAULT 0,
    -- It is away, and an operator has been asked for it.
    wanted         BIGINT NOT NULL DEFAULT 0,
    label          TEXT,
    -- While labelling, whether what it holds may go.
    erase          BIGINT NOT NULL DEFAULT 0,
    -- Just after the last filemark that was flushed and reported.
    end_file       BIGINT NOT NULL DEFAULT 0,
    end_block      BIGINT NOT NULL DEFAULT 0,
    room_bytes     BIGINT NOT NULL DEFAULT 0,
    capacity_bytes BIGINT,
    files          BIGINT NOT NULL DEFAULT 0,
    bytes          BIGINT NOT NULL DEFAULT 0,
    failures       BIGINT NOT NULL DEFAULT 0,
    not_before     BIGINT
);

-- No time-out removes a row: only the drive's own daemon knows that the tape is back.
CREATE TABLE mounts (
    id         BIGINT PRIMARY KEY,
    drive_id   BIGINT NOT NULL UNIQUE REFERENCES drives,
    tape_id    BIGINT NOT NULL UNIQUE REFERENCES tapes,
    purpose    TEXT NOT NULL,
    started_at BIGINT NOT NULL
);

-- Tasks for a robot from those who do not own it. `task` and `outcome` are JSON.
CREATE TABLE moves (
    id         BIGINT PRIMARY KEY,
    daemon_id  BIGINT NOT NULL REFERENCES daemons,
    task       TEXT NOT NULL,
    -- The tape that it exports.
    tape_id    BIGINT REFERENCES tapes,
    outcome    TEXT,
    created_at BIGINT NOT NULL
);

-- What has happened -------------------------------------------------------------------------------

CREATE TABLE mount_log (
    id         BIGINT PRIMARY KEY,
    barcode    TEXT NOT NULL,
    drive      TEXT NOT NULL,
    purpose    TEXT NOT NULL,
    started_at BIGINT NOT NULL,
    ended_at   BIGINT NOT NULL,
    ending     TEXT NOT NULL,
    reason     TEXT,
    -- JSON
    statistics TEXT NOT NULL
);

CREATE TABLE events (
    id      BIGINT PRIMARY KEY,
    time    BIGINT NOT NULL,
    kind    TEXT NOT NULL,
    name    TEXT,
    site_id BIGINT,
    barcode TEXT,
    drive   TEXT,
    message TEXT NOT NULL
);

-- What there is -----------------------------------------------------------------------------------

CREATE TABLE scopes (
    id    BIGINT PRIMARY KEY,
    name  TEXT COLLATE "C" NOT NULL UNIQUE,
    -- Of current versions.
    files BIGINT NOT NULL DEFAULT 0,
    bytes BIGINT NOT NULL DEFAULT 0
);

-- A row is locked for any change to its versions, its members or its rules.
CREATE TABLE names (
    id         BIGINT PRIMARY KEY,
    scope_id   BIGINT NOT NULL REFERENCES scopes,
    -- 'scope:name'
    name       TEXT COLLATE "C" NOT NULL UNIQUE,
    -- 'file' or 'dataset'
    kind       TEXT NOT NULL,
    -- The highest that was handed out.
    generation BIGINT NOT NULL DEFAULT 0,
    -- A file's current version. Null until its first upload is acknowledged.
    version_id BIGINT,
    -- A dataset's totals.
    files      BIGINT NOT NULL DEFAULT 0,
    bytes      BIGINT NOT NULL DEFAULT 0
);

-- A row is locked for any change to its copies, their jobs or its locks.
CREATE TABLE versions (
    id                BIGINT PRIMARY KEY,
    name_id           BIGINT NOT NULL REFERENCES names,
    generation        BIGINT NOT NULL,
    origin_id         BIGINT NOT NULL REFERENCES archives,
    kind              TEXT NOT NULL,
    size              BIGINT NOT NULL,
    mtime_seconds     BIGINT NOT NULL,
    mtime_nanoseconds BIGINT NOT NULL,
    mode              BIGINT NOT NULL,
    hard_link         TEXT,
    -- Null until its upload is acknowledged.
    sha256            BYTEA,
    created_at        BIGINT NOT NULL,
    ended_at          BIGINT,
    UNIQUE (name_id, generation)
);

-- The one version of a name that is on its way in.
CREATE TABLE uploads (
    name_id      BIGINT PRIMARY KEY REFERENCES names,
    version_id   BIGINT NOT NULL,
    dataset_id   BIGINT REFERENCES names,
    announced_at BIGINT NOT NULL
);

CREATE TABLE members (
    dataset_id BIGINT NOT NULL REFERENCES names,
    -- Repeated here so that a dataset is listed in order from one index.
    name       TEXT COLLATE "C" NOT NULL,
    name_id    BIGINT NOT NULL REFERENCES names,
    PRIMARY KEY (dataset_id, name)
);
CREATE INDEX members_by_name ON members (name_id);

-- The folders of a dataset that are not empty. An empty one is a version like any file.
CREATE TABLE folders (
    dataset_id        BIGINT NOT NULL REFERENCES names,
    path              TEXT COLLATE "C" NOT NULL,
    mtime_seconds     BIGINT NOT NULL,
    mtime_nanoseconds BIGINT NOT NULL,
    mode              BIGINT NOT NULL,
    PRIMARY KEY (dataset_id, path)
);

CREATE TABLE copies (
    id            BIGINT PRIMARY KEY,
    version_id    BIGINT NOT NULL REFERENCES versions,
    site_id       BIGINT NOT NULL REFERENCES sites,
    state         TEXT NOT NULL,
    volume_id     BIGINT REFERENCES volumes,
    tape_id       BIGINT REFERENCES tapes,
    bundle_file   BIGINT,
    bundle_block  BIGINT,
    bundle_offset BIGINT,
    verified_at   BIGINT,
    recalled_from BIGINT
);
CREATE INDEX copies_by_version ON copies (version_id);
CREATE INDEX copies_by_tape ON copies (tape_id) WHERE tape_id IS NOT NULL;

-- What there should be ----------------------------------------------------------------------------

CREATE TABLE rules (
    id            BIGINT PRIMARY KEY,
    name_id       BIGINT NOT NULL REFERENCES names,
    copies        BIGINT NOT NULL,
    sites         TEXT NOT NULL,
    -- 'applying', 'applied' or 'removing'
    phase         TEXT NOT NULL,
    -- While applying, the last member that has its locks.
    applied_up_to TEXT NOT NULL DEFAULT '',
    -- Some file has fewer locks than it should, for want of sites.
    short         BIGINT NOT NULL DEFAULT 0,
    created_at    BIGINT NOT NULL
);
CREATE INDEX rules_by_name ON rules (name_id);
CREATE INDEX rules_unfinished ON rules (id) WHERE phase <> 'applied';

CREATE TABLE locks (
    version_id BIGINT NOT NULL REFERENCES versions,
    rule_id    BIGINT NOT NULL REFERENCES rules,
    site_id    BIGINT NOT NULL REFERENCES sites,
    state      TEXT NOT NULL,
    PRIMARY KEY (version_id, rule_id, site_id)
);
CREATE INDEX locks_by_rule ON locks (rule_id, version_id);

-- Totals of `locks`.
CREATE TABLE rule_sites (
    rule_id     BIGINT NOT NULL REFERENCES rules,
    site_id     BIGINT NOT NULL REFERENCES sites,
    ok          BIGINT NOT NULL,
    replicating BIGINT NOT NULL,
    stuck       BIGINT NOT NULL,
    bytes       BIGINT NOT NULL,
    bytes_ok    BIGINT NOT NULL,
    PRIMARY KEY (rule_id, site_id)
);

-- The work between the two ------------------------------------------------------------------------

CREATE TABLE leases (
    id         BIGINT PRIMARY KEY,
    daemon_id  BIGINT NOT NULL REFERENCES daemons,
    mount_id   BIGINT,
    expires_at BIGINT NOT NULL
);

-- A job belongs to a copy, but for one that labels a tape. Its version, site, volume and size
-- repeat its copy's, so that a queue is read from this table alone.
CREATE TABLE jobs (
    id         BIGINT PRIMARY KEY,
    copy_id    BIGINT UNIQUE REFERENCES copies,
    version_id BIGINT,
    site_id    BIGINT NOT NULL,
    volume_id  BIGINT,
    size       BIGINT NOT NULL DEFAULT 0,
    kind       TEXT NOT NULL,
    -- 0 realtime, 1 repair, 2 bulk
    class      BIGINT NOT NULL,
    tape_id    BIGINT REFERENCES tapes,
    tape_block BIGINT,
    lease_id   BIGINT REFERENCES leases,
    attempts   BIGINT NOT NULL DEFAULT 0,
    not_before BIGINT,
    stuck      BIGINT NOT NULL DEFAULT 0,
    error      TEXT,
    created_at BIGINT NOT NULL
);
CREATE INDEX jobs_ready_by_site ON jobs (site_id, class, id)
    WHERE lease_id IS NULL AND not_before IS NULL AND tape_id IS NULL;
CREATE INDEX jobs_ready_by_tape ON jobs (tape_id, class, tape_block)
    WHERE lease_id IS NULL AND not_before IS NULL AND tape_id IS NOT NULL;
CREATE INDEX jobs_by_lease ON jobs (lease_id) WHERE lease_id IS NOT NULL;
CREATE INDEX jobs_paused ON jobs (not_before) WHERE not_before IS NOT NULL;
CREATE INDEX jobs_stuck ON jobs (site_id) WHERE stuck = 1;
