-- One text for SQLite and PostgreSQL; src/sql/sqlite.rs lists what SQLite reads differently.
-- Times are milliseconds since 1970, flags are 0 or 1, and states are the words of the API.

CREATE SEQUENCE name_ids;
CREATE SEQUENCE version_ids;
CREATE SEQUENCE arrivals;
CREATE SEQUENCE copy_ids;
CREATE SEQUENCE job_ids;
CREATE SEQUENCE rule_ids;
CREATE SEQUENCE audit_ids;
CREATE SEQUENCE mount_log_ids;
CREATE SEQUENCE note_serials;
CREATE SEQUENCE run_ids;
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
    revival_after BIGINT,
    -- Why nothing may be deleted.
    frozen        TEXT,
    -- When the schedule last started a run, or began to count.
    reconciled_at BIGINT,
    -- Set when it is migrated to another database: 0 until that one has committed, and then 1.
    moved         BIGINT
);

-- One row: the schedule of backups.
CREATE TABLE backups (
    id         BIGINT PRIMARY KEY CHECK (id = 1),
    made_at    BIGINT,
    -- The end of its pause, or of a coordinator's hold on it.
    not_before BIGINT,
    -- The file of the last one, until that is stored in the archive.
    unstored   TEXT,
    error      TEXT
);
INSERT INTO backups (id) VALUES (1);

-- Where copies can be -----------------------------------------------------------------------------

CREATE TABLE sites (
    id            BIGINT PRIMARY KEY,
    name          TEXT COLLATE "C" NOT NULL UNIQUE,
    kind          TEXT,
    -- JSON
    limits        TEXT NOT NULL DEFAULT '{}',
    -- Of good copies.
    files         BIGINT NOT NULL DEFAULT 0,
    bytes         BIGINT NOT NULL DEFAULT 0,
    pending_bytes BIGINT NOT NULL DEFAULT 0,
    -- Of all copies that were ever made there.
    written_bytes BIGINT NOT NULL DEFAULT 0
);

-- What the coordinator has seen of a site, and the clocks of its rolling audit.
CREATE TABLE site_states (
    site_id       BIGINT PRIMARY KEY REFERENCES sites,
    offline_since BIGINT,
    -- It has been offline for longer than its grace period.
    absent        BIGINT,
    audit_next_at BIGINT,
    audit_even_at BIGINT
);

-- How far the dropping of a site's cache, or its drain, has got. The round's columns are null between rounds.
CREATE TABLE clearings (
    site_id        BIGINT PRIMARY KEY REFERENCES sites,
    trimming       BIGINT NOT NULL DEFAULT 0,
    round_since    BIGINT,
    round_used_at  BIGINT,
    round_copy_id  BIGINT,
    round_hopeful  BIGINT,
    round_obstacle TEXT,
    rest_until     BIGINT,
    obstacle       TEXT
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
    seen_at BIGINT,
    -- JSON, from its last heartbeat.
    workers TEXT,
    -- Of its hello. A session may outlast the release of the coordinator that began it.
    protocol BIGINT
);

CREATE TABLE volumes (
    id         BIGINT PRIMARY KEY,
    uid        TEXT NOT NULL UNIQUE,
    site_id    BIGINT NOT NULL REFERENCES sites,
    daemon_id  BIGINT NOT NULL REFERENCES daemons,
    free_bytes BIGINT NOT NULL DEFAULT 0,
    fault      TEXT,
    adopted    BIGINT NOT NULL DEFAULT 0,
    -- An operator has written it off.
    lost       BIGINT NOT NULL DEFAULT 0,
    -- The serial of the last note in its manifest, once its agent has told.
    noted      BIGINT
);

-- The hash tree of a volume, or of a row of `trees`: the sums of the four parts of its marks.
CREATE TABLE leaves (
    tree_id BIGINT NOT NULL,
    leaf    BIGINT NOT NULL,
    a       BIGINT NOT NULL,
    b       BIGINT NOT NULL,
    c       BIGINT NOT NULL,
    d       BIGINT NOT NULL,
    PRIMARY KEY (tree_id, leaf)
);

-- A limit that is null does not bind.
CREATE TABLE organisations (
    id           BIGINT PRIMARY KEY,
    name         TEXT COLLATE "C" NOT NULL UNIQUE,
    read_drives  BIGINT,
    write_drives BIGINT,
    largest_file BIGINT
);
INSERT INTO organisations (id, name) VALUES (0, 'default');

-- All rows are locked for a decision about a mount.
CREATE TABLE pools (
    id              BIGINT PRIMARY KEY,
    site_id         BIGINT NOT NULL REFERENCES sites,
    name            TEXT COLLATE "C" NOT NULL,
    organisation_id BIGINT NOT NULL DEFAULT 0 REFERENCES organisations,
    supply_id       BIGINT REFERENCES pools,
    -- The serial of the last note on its tapes.
    noted           BIGINT NOT NULL DEFAULT 0,
    UNIQUE (site_id, name)
);

CREATE TABLE storage_classes (
    id         BIGINT PRIMARY KEY,
    site_id    BIGINT NOT NULL REFERENCES sites,
    name       TEXT COLLATE "C" NOT NULL,
    is_default BIGINT NOT NULL DEFAULT 0,
    UNIQUE (site_id, name)
);

CREATE TABLE routes (
    class_id    BIGINT NOT NULL REFERENCES storage_classes,
    copy_number BIGINT NOT NULL,
    pool_id     BIGINT NOT NULL REFERENCES pools,
    PRIMARY KEY (class_id, copy_number),
    UNIQUE (class_id, pool_id)
);

-- A changer, or a lone drive's shelf. It has the name of its daemon.
CREATE TABLE libraries (
    daemon_id BIGINT PRIMARY KEY REFERENCES daemons,
    site_id   BIGINT NOT NULL REFERENCES sites,
    has_robot BIGINT NOT NULL,
    media     TEXT,
    -- Why an operator has taken it out of use.
    disabled  TEXT,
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
    not_before     BIGINT,
    -- The drive that last failed to read a file from it.
    failed_in      TEXT,
    lost           BIGINT NOT NULL DEFAULT 0,
    -- It has been filled, and not verified since.
    unsampled      BIGINT NOT NULL DEFAULT 0
);

-- A tape's latest repack or verification.
CREATE TABLE tape_tasks (
    tape_id      BIGINT PRIMARY KEY REFERENCES tapes,
    kind         TEXT NOT NULL,
    -- The rolling audit began it.
    routine      BIGINT NOT NULL,
    state        TEXT NOT NULL,
    started_at   BIGINT NOT NULL,
    files        BIGINT NOT NULL,
    done         BIGINT NOT NULL DEFAULT 0,
    damaged      BIGINT NOT NULL DEFAULT 0,
    -- A verification picks `files` among these, and has seen so many.
    copies       BIGINT NOT NULL,
    seen         BIGINT NOT NULL DEFAULT 0,
    -- The last copy that it saw. Null once it has seen them all.
    after_block  BIGINT DEFAULT 0,
    after_offset BIGINT DEFAULT 0,
    after_id     BIGINT DEFAULT 0
);

-- No time-out removes a row: only the drive's own daemon knows that the tape is back.
CREATE TABLE mounts (
    id          BIGINT PRIMARY KEY,
    drive_id    BIGINT NOT NULL UNIQUE REFERENCES drives,
    tape_id     BIGINT NOT NULL UNIQUE REFERENCES tapes,
    work        TEXT NOT NULL,
    started_at  BIGINT NOT NULL,
    -- Its first claim and its last report, and all that it has claimed.
    ready_at    BIGINT,
    done_at     BIGINT,
    files       BIGINT NOT NULL DEFAULT 0,
    bytes       BIGINT NOT NULL DEFAULT 0,
    -- Its last claim. The time is null once that is reported.
    batch_at    BIGINT,
    batch_files BIGINT,
    batch_bytes BIGINT,
    closing     BIGINT NOT NULL DEFAULT 0,
    -- The last job that it took to write.
    dataset_id  BIGINT,
    name        TEXT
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
    work       TEXT NOT NULL,
    started_at BIGINT NOT NULL,
    ended_at   BIGINT NOT NULL,
    ending     TEXT NOT NULL,
    reason     TEXT,
    -- JSON
    statistics TEXT NOT NULL,
    library    TEXT NOT NULL,
    -- As in `mounts`.
    ready_at   BIGINT,
    done_at    BIGINT,
    files      BIGINT NOT NULL,
    bytes      BIGINT NOT NULL
);

-- One row, which is locked from when a transaction numbers its events until it commits.
CREATE TABLE event_log (
    id         BIGINT PRIMARY KEY CHECK (id = 1),
    last_id    BIGINT NOT NULL,
    -- The rows of `events`, and the last id that has been dropped from there.
    batches    BIGINT NOT NULL,
    dropped_id BIGINT NOT NULL
);
INSERT INTO event_log VALUES (1, 0, 0, 0);

-- A row is one event for each of its names, or one if it has none. Its id is that of the last.
CREATE TABLE events (
    id         BIGINT PRIMARY KEY,
    time       BIGINT NOT NULL,
    kind       TEXT NOT NULL,
    site_id    BIGINT,
    barcode    TEXT,
    drive      TEXT,
    rule_id    BIGINT,
    audit_id   BIGINT,
    account_id BIGINT,
    actor      TEXT NOT NULL,
    message    TEXT NOT NULL,
    -- The ids of the names in order, as 8 bytes each with the highest first.
    lowest     BIGINT,
    highest    BIGINT,
    names      BYTEA NOT NULL
);

CREATE TABLE webhooks (
    id         BIGINT PRIMARY KEY,
    name       TEXT COLLATE "C" NOT NULL UNIQUE,
    url        TEXT NOT NULL,
    secret     BYTEA NOT NULL,
    -- JSON
    filter     TEXT NOT NULL,
    last_id    BIGINT NOT NULL,
    failures   BIGINT NOT NULL DEFAULT 0,
    error      TEXT,
    -- The end of its pause, or of a coordinator's hold on it.
    not_before BIGINT
);

-- The totals at whole minutes. Of the older ones, those at whole hours are kept.
CREATE TABLE readings (
    at            BIGINT PRIMARY KEY,
    disk_bytes    BIGINT NOT NULL,
    tape_bytes    BIGINT NOT NULL,
    written_bytes BIGINT NOT NULL,
    disk_jobs     BIGINT NOT NULL,
    tape_jobs     BIGINT NOT NULL
);

-- Damage that was found, and when it was made good. Unlike events, it is kept for ever.
CREATE TABLE repairs (
    copy_id    BIGINT NOT NULL,
    version_id BIGINT NOT NULL,
    name_id    BIGINT NOT NULL,
    site_id    BIGINT NOT NULL,
    tape_id    BIGINT,
    found_at   BIGINT NOT NULL,
    reason     TEXT NOT NULL,
    healed_at  BIGINT
);
CREATE UNIQUE INDEX repairs_open ON repairs (version_id, copy_id) WHERE healed_at IS NULL;
CREATE INDEX repairs_by_name ON repairs (name_id);

-- Whose it is -------------------------------------------------------------------------------------

CREATE TABLE accounts (
    id   BIGINT PRIMARY KEY,
    name TEXT COLLATE "C" NOT NULL UNIQUE
);
INSERT INTO accounts VALUES (0, 'admin');

CREATE TABLE account_groups (
    id   BIGINT PRIMARY KEY,
    name TEXT COLLATE "C" NOT NULL UNIQUE
);

CREATE TABLE group_members (
    account_id BIGINT NOT NULL REFERENCES accounts,
    group_id   BIGINT NOT NULL REFERENCES account_groups,
    PRIMARY KEY (account_id, group_id)
);

CREATE TABLE tokens (
    id         BIGINT PRIMARY KEY,
    name       TEXT COLLATE "C" NOT NULL UNIQUE,
    -- Its SHA-256.
    digest     BYTEA NOT NULL UNIQUE,
    -- JSON
    permit     TEXT NOT NULL,
    account_id BIGINT REFERENCES accounts,
    -- A daemon has yet to exchange it for its own.
    joining    BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    -- For S3. The token is then derived from this and the catalogue's secret.
    access_key TEXT UNIQUE
);

-- A row is locked by whoever may add locks for its account.
CREATE TABLE quotas (
    account_id BIGINT NOT NULL REFERENCES accounts,
    site_id    BIGINT NOT NULL REFERENCES sites,
    bytes      BIGINT NOT NULL,
    PRIMARY KEY (account_id, site_id)
);

-- Totals of `locks`.
CREATE TABLE account_sites (
    account_id BIGINT NOT NULL REFERENCES accounts,
    site_id    BIGINT NOT NULL REFERENCES sites,
    files      BIGINT NOT NULL,
    bytes      BIGINT NOT NULL,
    PRIMARY KEY (account_id, site_id)
);

CREATE TABLE mount_policies (
    id                       BIGINT PRIMARY KEY,
    name                     TEXT COLLATE "C" NOT NULL UNIQUE,
    archive_priority         BIGINT NOT NULL DEFAULT 1,
    archive_min_age_seconds  BIGINT NOT NULL DEFAULT 600,
    retrieve_priority        BIGINT NOT NULL DEFAULT 2,
    retrieve_min_age_seconds BIGINT NOT NULL DEFAULT 0,
    longest_wait_seconds     BIGINT DEFAULT 86400
);
INSERT INTO mount_policies (id, name) VALUES (0, 'default');
INSERT INTO mount_policies VALUES (-1, 'background', 0, 600, 0, 0, NULL);

-- With all three null, it is for everyone.
CREATE TABLE mount_rules (
    id         BIGINT PRIMARY KEY,
    policy_id  BIGINT NOT NULL REFERENCES mount_policies,
    account_id BIGINT REFERENCES accounts,
    group_id   BIGINT REFERENCES account_groups,
    activity   TEXT
);
INSERT INTO mount_rules (id, policy_id) VALUES (0, 0);

-- What there is -----------------------------------------------------------------------------------

CREATE TABLE scopes (
    id              BIGINT PRIMARY KEY,
    name            TEXT COLLATE "C" NOT NULL UNIQUE,
    owner_id        BIGINT NOT NULL DEFAULT 0 REFERENCES accounts,
    trash_seconds   BIGINT NOT NULL DEFAULT 2592000,
    -- Where a file goes when it expires, and how long it lives there.
    archive_id      BIGINT REFERENCES scopes,
    archive_seconds BIGINT,
    -- Of current versions.
    files           BIGINT NOT NULL DEFAULT 0,
    bytes           BIGINT NOT NULL DEFAULT 0,
    created_at      BIGINT NOT NULL,
    -- It is listed no more, but keeps its trash and its tombstones. Storing in it brings it back.
    removed         BIGINT NOT NULL DEFAULT 0
);

-- A row is locked for any change to its versions or its members. None is ever deleted: a file with
-- a generation and no version is a tombstone.
CREATE TABLE names (
    id         BIGINT PRIMARY KEY,
    scope_id   BIGINT NOT NULL REFERENCES scopes,
    -- 'scope:name'
    name       TEXT COLLATE "C" NOT NULL UNIQUE,
    -- 'file', 'dataset' or 'container'
    kind       TEXT NOT NULL,
    -- The highest that was handed out.
    generation BIGINT NOT NULL DEFAULT 0,
    -- A file's current version.
    version_id BIGINT,
    -- The one that it had when it was removed. After a conflict, that need not be its newest.
    removed_id BIGINT,
    -- The serial of its note, if it has changed in a way that no copy's record tells.
    noted      BIGINT,
    -- For a file that was moved here, the name and generation that its older copies carry.
    former     TEXT COLLATE "C",
    former_generation BIGINT,
    -- After a recovery, the generation of a current version of which no copy has been found.
    awaited    BIGINT,
    -- The rest is for datasets and containers.
    life       TEXT NOT NULL DEFAULT 'current',
    purge_at   BIGINT,
    closed     BIGINT NOT NULL DEFAULT 0,
    monotonic  BIGINT NOT NULL DEFAULT 0,
    -- Of the current versions in a dataset.
    files      BIGINT NOT NULL DEFAULT 0,
    bytes      BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX names_noted ON names (noted) WHERE noted IS NOT NULL;
CREATE INDEX names_moved ON names (former) WHERE former IS NOT NULL;
CREATE INDEX names_awaited ON names (id) WHERE awaited IS NOT NULL;
CREATE INDEX names_of_collections ON names (name) WHERE kind <> 'file';
CREATE INDEX names_due ON names (purge_at) WHERE purge_at IS NOT NULL;

CREATE TABLE metadata (
    name_id BIGINT NOT NULL REFERENCES names,
    key     TEXT NOT NULL,
    value   TEXT NOT NULL,
    PRIMARY KEY (name_id, key)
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
    -- These three are null until its upload is acknowledged. Arrivals are counted across the archive.
    sha256            BYTEA,
    arrival           BIGINT,
    arrived_at        BIGINT,
    life              TEXT NOT NULL DEFAULT 'current',
    -- When it expires, or in the trash when it is purged; and when the judge next looks at that.
    -- One in the trash with no date is contested.
    due_at            BIGINT,
    look_at           BIGINT,
    -- The dataset that it went to the trash with.
    ended_with        BIGINT REFERENCES names,
    UNIQUE (name_id, generation)
);
CREATE INDEX versions_by_arrival ON versions (arrival) WHERE arrival IS NOT NULL;
CREATE INDEX versions_by_ending ON versions (ended_with) WHERE ended_with IS NOT NULL;
CREATE INDEX versions_due ON versions (look_at) WHERE look_at IS NOT NULL;

-- The one version of a name that is on its way in.
CREATE TABLE uploads (
    name_id      BIGINT PRIMARY KEY REFERENCES names,
    version_id   BIGINT NOT NULL,
    dataset_id   BIGINT REFERENCES names,
    announced_at BIGINT NOT NULL,
    -- JSON, for the name to get when the version arrives.
    labels       TEXT
);

-- A file stays a member while it is in the trash.
CREATE TABLE members (
    parent_id BIGINT NOT NULL REFERENCES names,
    -- Repeated here so that a collection is listed in order from one index.
    name      TEXT COLLATE "C" NOT NULL,
    name_id   BIGINT NOT NULL REFERENCES names,
    PRIMARY KEY (parent_id, name)
);
CREATE INDEX members_by_name ON members (name_id, parent_id);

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
    -- Whether it has been read back since it was written.
    audited       BIGINT NOT NULL,
    -- Null until it has been good. 0 if it is to go whether room is needed or not.
    used_at       BIGINT,
    recalled_from BIGINT,
    pool_id       BIGINT,
    -- The copy that a repack replaces with this one, or by way of it.
    repack_of     BIGINT,
    -- What it adds to its volume's hash tree, from when it has first been good.
    mark          BYTEA
);
CREATE INDEX copies_by_version ON copies (version_id);
CREATE INDEX copies_by_use ON copies (site_id, used_at, id) WHERE used_at IS NOT NULL;
CREATE INDEX copies_by_tape ON copies (tape_id, bundle_block, bundle_offset, id) WHERE tape_id IS NOT NULL;
CREATE INDEX copies_repacking ON copies (repack_of) WHERE repack_of IS NOT NULL;
CREATE INDEX copies_by_age ON copies (COALESCE(volume_id, tape_id), audited, COALESCE(verified_at, 0))
    -- The second term keeps it from queries that merely ask whether some copy is good.
    WHERE state = 'good' AND COALESCE(volume_id, tape_id) IS NOT NULL;

-- The versions that have no copy which is good or may prove so.
CREATE TABLE losses (
    version_id BIGINT PRIMARY KEY
);

-- One row.
CREATE TABLE totals (
    id               BIGINT PRIMARY KEY CHECK (id = 1),
    -- Versions that are not lost, and lack a copy which a rule asks for.
    under_replicated BIGINT NOT NULL
);
INSERT INTO totals VALUES (1, 0);

-- What there should be ----------------------------------------------------------------------------

CREATE TABLE rules (
    id               BIGINT PRIMARY KEY,
    -- Null for a default rule, which covers the versions that meet `filter` (JSON) and arrived later
    -- than `after_arrival`. A rule with neither is a recall's, and gets its locks from readers.
    name_id          BIGINT REFERENCES names,
    filter           TEXT,
    after_arrival    BIGINT,
    account_id       BIGINT NOT NULL REFERENCES accounts,
    copies           BIGINT NOT NULL,
    sites            TEXT NOT NULL,
    group_by         TEXT NOT NULL,
    weight           TEXT,
    spread           TEXT,
    prefer           TEXT,
    avoid            TEXT,
    sources          TEXT,
    activity         TEXT,
    storage_class    TEXT,
    purge            BIGINT NOT NULL,
    offload          BIGINT NOT NULL,
    locked           BIGINT NOT NULL,
    lifetime_seconds BIGINT,
    expires_at       BIGINT,
    created_at       BIGINT NOT NULL,
    -- It covers nothing, and goes with its last lock.
    removed          BIGINT NOT NULL DEFAULT 0,
    stuck_since      BIGINT,
    repair_at        BIGINT
);
CREATE INDEX rules_by_name ON rules (name_id);
CREATE INDEX rules_expiring ON rules (expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX rules_stuck ON rules (id) WHERE stuck_since IS NOT NULL;

-- Files whose locks the judge has yet to bring in line with a change, from `after` on.
CREATE TABLE passes (
    rule_id BIGINT NOT NULL REFERENCES rules,
    kind    TEXT NOT NULL,
    -- 0 unless it walks a name.
    name_id BIGINT NOT NULL,
    after   TEXT NOT NULL,
    -- It starts anew when it has reached its end.
    again   BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (rule_id, kind, name_id)
);

-- One row: how far the slow sweep over all versions has got, and when it goes on.
CREATE TABLE sweep (
    id       BIGINT PRIMARY KEY CHECK (id = 1),
    after_id BIGINT NOT NULL,
    next_at  BIGINT
);
INSERT INTO sweep VALUES (1, 0, NULL);

-- The sites at which a rule keeps a group of files: a dataset, or with 0 all of them.
CREATE TABLE placements (
    rule_id  BIGINT NOT NULL REFERENCES rules,
    group_id BIGINT NOT NULL,
    place    BIGINT NOT NULL,
    site_id  BIGINT NOT NULL REFERENCES sites,
    merit    TEXT NOT NULL,
    PRIMARY KEY (rule_id, group_id, place)
);

CREATE TABLE locks (
    version_id BIGINT NOT NULL REFERENCES versions,
    rule_id    BIGINT NOT NULL REFERENCES rules,
    site_id    BIGINT NOT NULL REFERENCES sites,
    state      TEXT NOT NULL,
    leaving    BIGINT NOT NULL,
    merit      TEXT NOT NULL,
    -- JSON. At a tape site, the pools in which it needs a copy.
    pools      TEXT,
    PRIMARY KEY (version_id, rule_id, site_id)
);
CREATE INDEX locks_by_rule ON locks (rule_id, version_id);

-- A version on which a rule has too few locks.
CREATE TABLE shortfalls (
    version_id BIGINT NOT NULL REFERENCES versions,
    rule_id    BIGINT NOT NULL REFERENCES rules,
    reason     TEXT NOT NULL,
    PRIMARY KEY (version_id, rule_id)
);
CREATE INDEX shortfalls_by_rule ON shortfalls (rule_id, version_id);

-- Totals of `locks`. One that is leaving counts there and in `bytes` and `bytes_ok`.
CREATE TABLE rule_sites (
    rule_id     BIGINT NOT NULL REFERENCES rules,
    site_id     BIGINT NOT NULL REFERENCES sites,
    ok          BIGINT NOT NULL,
    replicating BIGINT NOT NULL,
    stuck       BIGINT NOT NULL,
    leaving     BIGINT NOT NULL,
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
    -- For a repair, how many good copies its version has.
    spares     BIGINT NOT NULL DEFAULT 0,
    source_id  BIGINT,
    -- 0 for the rolling audit.
    audit_id   BIGINT,
    tape_id    BIGINT REFERENCES tapes,
    tape_block BIGINT,
    lease_id   BIGINT REFERENCES leases,
    attempts   BIGINT NOT NULL DEFAULT 0,
    not_before BIGINT,
    stuck      BIGINT NOT NULL DEFAULT 0,
    error      TEXT,
    created_at BIGINT NOT NULL,
    -- A drive's job has a queue, whose target is a pool or a tape, and a mount policy.
    work       TEXT,
    target_id  BIGINT,
    policy_id  BIGINT,
    -- The order in which a pool's jobs are written. The dataset is 0 if the file is in none.
    dataset_id BIGINT,
    name       TEXT COLLATE "C"
);
CREATE INDEX jobs_ready_by_site ON jobs (site_id, class, spares, id)
    WHERE lease_id IS NULL AND not_before IS NULL AND tape_id IS NULL AND work IS NULL;
CREATE INDEX jobs_ready_by_tape ON jobs (tape_id, work, tape_block)
    WHERE lease_id IS NULL AND not_before IS NULL AND tape_id IS NOT NULL;
CREATE INDEX jobs_ready_by_age ON jobs (work, target_id, site_id, policy_id, created_at)
    WHERE lease_id IS NULL AND not_before IS NULL AND policy_id IS NOT NULL;
CREATE INDEX jobs_ready_by_name ON jobs (work, target_id, dataset_id, name)
    WHERE lease_id IS NULL AND not_before IS NULL AND name IS NOT NULL;
CREATE INDEX jobs_ready_by_size ON jobs (work, target_id, size)
    WHERE lease_id IS NULL AND not_before IS NULL AND dataset_id IS NOT NULL;
CREATE INDEX jobs_verifying ON jobs (tape_id) WHERE work = 'verify';
CREATE INDEX jobs_auditing ON jobs (audit_id, stuck, volume_id) WHERE audit_id IS NOT NULL;
CREATE INDEX jobs_by_lease ON jobs (lease_id) WHERE lease_id IS NOT NULL;
CREATE INDEX jobs_paused ON jobs (not_before) WHERE not_before IS NOT NULL;
CREATE INDEX jobs_stuck ON jobs (site_id) WHERE stuck = 1;

-- Totals of the drives' jobs that are ready. The scheduler reads these, and never the jobs.
CREATE TABLE queues (
    work      TEXT NOT NULL,
    target_id BIGINT NOT NULL,
    site_id   BIGINT NOT NULL,
    policy_id BIGINT NOT NULL,
    files     BIGINT NOT NULL,
    bytes     BIGINT NOT NULL,
    served_at BIGINT,
    PRIMARY KEY (work, target_id, site_id, policy_id)
);

-- An audit that was asked for.
CREATE TABLE audits (
    id         BIGINT PRIMARY KEY,
    name_id    BIGINT REFERENCES names,
    started_at BIGINT NOT NULL,
    ended_at   BIGINT,
    intact     BIGINT NOT NULL DEFAULT 0,
    bytes      BIGINT NOT NULL DEFAULT 0,
    damaged    BIGINT NOT NULL DEFAULT 0,
    unread     BIGINT NOT NULL DEFAULT 0,
    obstacle   TEXT
);
CREATE INDEX audits_running ON audits (id) WHERE ended_at IS NULL;

-- A volume, or a tape site, whose copies an audit has yet to give jobs from `after` on.
CREATE TABLE audit_parts (
    medium_id BIGINT NOT NULL,
    audit_id  BIGINT NOT NULL REFERENCES audits,
    site_id   BIGINT NOT NULL REFERENCES sites,
    after     TEXT NOT NULL,
    PRIMARY KEY (medium_id, audit_id)
);

-- Runs --------------------------------------------------------------------------------------------

CREATE TABLE runs (
    id          BIGINT PRIMARY KEY,
    -- JSON
    request     TEXT NOT NULL,
    -- It looks at all that its volumes hold, and may repair it.
    is_whole    BIGINT NOT NULL,
    started_at  BIGINT NOT NULL,
    newest_copy BIGINT NOT NULL
);

-- A run on one volume or one tape.
CREATE TABLE parts (
    run_id     BIGINT NOT NULL REFERENCES runs,
    medium_id  BIGINT NOT NULL,
    site_id    BIGINT NOT NULL REFERENCES sites,
    state      TEXT NOT NULL,
    reason     TEXT,
    -- JSON. The second counts the findings of each kind, and outlives them.
    statistics TEXT NOT NULL DEFAULT '{}',
    findings   TEXT,
    entered    BIGINT NOT NULL DEFAULT 0,
    updated_at BIGINT NOT NULL,
    PRIMARY KEY (run_id, medium_id)
);
CREATE INDEX parts_by_medium ON parts (medium_id, state, run_id);
CREATE INDEX parts_by_state ON parts (state);

CREATE TABLE findings (
    run_id     BIGINT NOT NULL,
    medium_id  BIGINT NOT NULL,
    -- A copy's id, a path after a slash, or a bundle's number.
    key        TEXT COLLATE "C" NOT NULL,
    kind       TEXT NOT NULL,
    verdict    TEXT NOT NULL,
    version_id BIGINT,
    name       TEXT,
    path       TEXT,
    reason     TEXT,
    PRIMARY KEY (run_id, medium_id, key)
);

-- Peers -------------------------------------------------------------------------------------------

CREATE TABLE peers (
    id      BIGINT PRIMARY KEY,
    name    TEXT COLLATE "C" NOT NULL UNIQUE,
    -- Null until the two have met.
    archive TEXT UNIQUE
);

-- One row: the coordinator that pulls from peers and runs their tasks, if there may be several.
CREATE TABLE peering (
    id         BIGINT PRIMARY KEY CHECK (id = 1),
    holder     TEXT,
    held_until BIGINT NOT NULL
);
INSERT INTO peering VALUES (1, NULL, 0);

-- What peers agree on about a name. It changes under the lock of its name.
CREATE TABLE histories (
    name_id    BIGINT PRIMARY KEY REFERENCES names,
    -- Its place in a hash tree, and what it adds there.
    key        BIGINT NOT NULL,
    mark       BYTEA NOT NULL,
    -- JSON. The second is what the catalogue shows, if that is not what the first says.
    history    TEXT NOT NULL,
    shown      TEXT,
    changed_at BIGINT NOT NULL,
    -- Why a peer's change is not applied.
    held       TEXT,
    -- 'conflict', or 'unsettled' if it waits for a collection.
    attention  TEXT
);
CREATE INDEX histories_by_key ON histories (key);
CREATE INDEX histories_wanting ON histories (name_id) WHERE attention IS NOT NULL;

-- A hash tree over the histories of the names with some prefix.
CREATE TABLE trees (
    id     BIGINT PRIMARY KEY,
    prefix TEXT NOT NULL UNIQUE,
    -- While it is being made, the last name that it has.
    after  TEXT
);

-- What a peer may take. A row is locked for any change to its outbox.
CREATE TABLE feeds (
    peer_id      BIGINT PRIMARY KEY REFERENCES peers,
    -- The SHA-256 of its token.
    token        BYTEA NOT NULL UNIQUE,
    -- JSON: what the token allows, and what of that it has asked for.
    shared       TEXT NOT NULL,
    prefixes     TEXT NOT NULL DEFAULT '[]',
    realtime     BIGINT NOT NULL DEFAULT 0,
    queue_limit  BIGINT NOT NULL DEFAULT 300000,
    suspended    BIGINT NOT NULL DEFAULT 0,
    heard_at     BIGINT,
    recall_rule  BIGINT,
    -- Every change from the first time on was queued. All before the second came with a full-sync.
    steady_since BIGINT,
    whole_before BIGINT,
    -- The discards that full-syncs have made good.
    made_good    BIGINT NOT NULL DEFAULT 0,
    -- JSON
    last_sync    TEXT
);

-- The names whose histories a peer has yet to take and confirm.
CREATE TABLE outbox (
    peer_id    BIGINT NOT NULL,
    name_id    BIGINT NOT NULL,
    class      BIGINT NOT NULL,
    queued_at  BIGINT NOT NULL,
    -- JSON: the archives that have the change already.
    via        TEXT NOT NULL,
    lease_id   BIGINT,
    not_before BIGINT,
    attempts   BIGINT NOT NULL DEFAULT 0,
    error      TEXT,
    -- The copy that the peer last failed to read.
    copy_id    BIGINT,
    PRIMARY KEY (peer_id, name_id)
);
CREATE INDEX outbox_ready ON outbox (peer_id, class, queued_at, name_id) WHERE lease_id IS NULL AND not_before IS NULL;
CREATE INDEX outbox_by_age ON outbox (peer_id, class, queued_at) WHERE lease_id IS NOT NULL OR not_before IS NOT NULL;
CREATE INDEX outbox_by_lease ON outbox (peer_id, lease_id) WHERE lease_id IS NOT NULL;
CREATE INDEX outbox_paused ON outbox (peer_id, not_before) WHERE not_before IS NOT NULL;
CREATE INDEX outbox_failing ON outbox (peer_id, attempts) WHERE attempts > 0;

-- Totals of `outbox`, and of what found no room there.
CREATE TABLE outbox_classes (
    peer_id   BIGINT NOT NULL REFERENCES feeds,
    class     BIGINT NOT NULL,
    depth     BIGINT NOT NULL DEFAULT 0,
    discarded BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (peer_id, class)
);

-- What is taken from a peer.
CREATE TABLE subscriptions (
    peer_id   BIGINT PRIMARY KEY REFERENCES peers,
    url       TEXT NOT NULL,
    token     TEXT NOT NULL,
    -- The authorities of its certificates in PEM form, or empty for those of each host.
    ca        TEXT NOT NULL DEFAULT '',
    -- JSON: what was asked for, and what of that the peer shares.
    asked     TEXT NOT NULL,
    prefixes  TEXT NOT NULL,
    realtime  BIGINT NOT NULL,
    workers   BIGINT NOT NULL,
    suspended BIGINT NOT NULL,
    schedule  TEXT NOT NULL,
    -- The start of the last slot that has been dealt with.
    slot_at   BIGINT,
    skipped   BIGINT NOT NULL DEFAULT 0,
    heard_at  BIGINT,
    error     TEXT,
    -- JSON
    backlog   TEXT,
    last_sync TEXT
);

-- A batch from a peer, until that has its receipt. The lease is the peer's.
CREATE TABLE shipments (
    peer_id  BIGINT NOT NULL REFERENCES subscriptions,
    lease_id BIGINT NOT NULL,
    class    BIGINT NOT NULL,
    -- JSON: the peer's agents with their tickets, and the receipt so far.
    sources  TEXT NOT NULL,
    receipt  TEXT NOT NULL,
    PRIMARY KEY (peer_id, lease_id)
);

-- A version on its way in from a peer. One that broke off keeps its row, with no lease, to resume.
CREATE TABLE imports (
    version_id   BIGINT PRIMARY KEY,
    name_id      BIGINT NOT NULL REFERENCES names,
    copy_id      BIGINT NOT NULL,
    peer_id      BIGINT NOT NULL REFERENCES subscriptions,
    lease_id     BIGINT,
    -- JSON: what the agent is to pull, and the change that takes effect when it has.
    parcel       TEXT NOT NULL,
    fault        TEXT,
    error        TEXT,
    announced_at BIGINT NOT NULL
);
CREATE INDEX imports_by_name ON imports (name_id);
CREATE INDEX imports_by_lease ON imports (peer_id, lease_id);

CREATE TABLE peer_tasks (
    id         BIGINT PRIMARY KEY,
    peer_id    BIGINT,
    kind       TEXT NOT NULL,
    state      TEXT NOT NULL,
    reason     TEXT,
    started_at BIGINT NOT NULL,
    ended_at   BIGINT,
    -- The last name that it has dealt with.
    after      TEXT NOT NULL DEFAULT '',
    -- JSON
    request    TEXT NOT NULL,
    counts     TEXT NOT NULL
);
CREATE INDEX peer_tasks_by_state ON peer_tasks (state, id);
