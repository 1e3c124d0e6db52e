PRAGMA user_version = 0;
PRAGMA foreign_keys = OFF;
BEGIN;
CREATE TABLE sequences (name TEXT PRIMARY KEY, last BIGINT NOT NULL);
CREATE TABLE migrations (number INTEGER PRIMARY KEY);
CREATE TABLE archives (
    id  INTEGER PRIMARY KEY,
    uid TEXT NOT NULL UNIQUE
);
CREATE TABLE catalogue (
    id            INTEGER PRIMARY KEY CHECK (id = 1),
    archive_id    BIGINT NOT NULL REFERENCES archives,
    epoch         BIGINT NOT NULL,
    -- Ticket keys are derived from it.
    secret        BLOB NOT NULL,
    -- While not null, paused jobs with a higher id are due for a fresh start.
    revival_after BIGINT,
    -- Why nothing may be deleted.
    frozen        TEXT,
    -- When the schedule last started a run, or began to count.
    reconciled_at BIGINT,
    -- Set when it is migrated to another database: 0 until that one has committed, and then 1.
    moved         BIGINT
);
CREATE TABLE backups (
    id         INTEGER PRIMARY KEY CHECK (id = 1),
    made_at    BIGINT,
    -- The end of its pause, or of a coordinator's hold on it.
    not_before BIGINT,
    -- The file of the last one, until that is stored in the archive.
    unstored   TEXT,
    error      TEXT
);
CREATE TABLE sites (
    id            INTEGER PRIMARY KEY,
    name          TEXT NOT NULL UNIQUE,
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
CREATE TABLE site_states (
    site_id       INTEGER PRIMARY KEY REFERENCES sites,
    offline_since BIGINT,
    -- It has been offline for longer than its grace period.
    absent        BIGINT,
    audit_next_at BIGINT,
    audit_even_at BIGINT
);
CREATE TABLE clearings (
    site_id        INTEGER PRIMARY KEY REFERENCES sites,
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
    id      INTEGER PRIMARY KEY,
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
    id         INTEGER PRIMARY KEY,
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
CREATE TABLE leaves (
    tree_id BIGINT NOT NULL,
    leaf    BIGINT NOT NULL,
    a       BIGINT NOT NULL,
    b       BIGINT NOT NULL,
    c       BIGINT NOT NULL,
    d       BIGINT NOT NULL,
    PRIMARY KEY (tree_id, leaf)
);
CREATE TABLE organisations (
    id           INTEGER PRIMARY KEY,
    name         TEXT NOT NULL UNIQUE,
    read_drives  BIGINT,
    write_drives BIGINT,
    largest_file BIGINT
);
CREATE TABLE pools (
    id              INTEGER PRIMARY KEY,
    site_id         BIGINT NOT NULL REFERENCES sites,
    name            TEXT NOT NULL,
    organisation_id BIGINT NOT NULL DEFAULT 0 REFERENCES organisations,
    supply_id       BIGINT REFERENCES pools,
    -- The serial of the last note on its tapes.
    noted           BIGINT NOT NULL DEFAULT 0,
    UNIQUE (site_id, name)
);
CREATE TABLE storage_classes (
    id         INTEGER PRIMARY KEY,
    site_id    BIGINT NOT NULL REFERENCES sites,
    name       TEXT NOT NULL,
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
CREATE TABLE libraries (
    daemon_id INTEGER PRIMARY KEY REFERENCES daemons,
    site_id   BIGINT NOT NULL REFERENCES sites,
    has_robot BIGINT NOT NULL,
    media     TEXT,
    -- Why an operator has taken it out of use.
    disabled  TEXT,
    -- JSON, from its daemon's last heartbeat.
    loader    TEXT
);
CREATE TABLE drives (
    id          INTEGER PRIMARY KEY,
    name        TEXT NOT NULL UNIQUE,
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
    id             INTEGER PRIMARY KEY,
    barcode        TEXT NOT NULL UNIQUE,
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
CREATE TABLE tape_tasks (
    tape_id      INTEGER PRIMARY KEY REFERENCES tapes,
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
CREATE TABLE mounts (
    id          INTEGER PRIMARY KEY,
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
CREATE TABLE moves (
    id         INTEGER PRIMARY KEY,
    daemon_id  BIGINT NOT NULL REFERENCES daemons,
    task       TEXT NOT NULL,
    -- The tape that it exports.
    tape_id    BIGINT REFERENCES tapes,
    outcome    TEXT,
    created_at BIGINT NOT NULL
);
CREATE TABLE mount_log (
    id         INTEGER PRIMARY KEY,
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
CREATE TABLE event_log (
    id         INTEGER PRIMARY KEY CHECK (id = 1),
    last_id    BIGINT NOT NULL,
    -- The rows of `events`, and the last id that has been dropped from there.
    batches    BIGINT NOT NULL,
    dropped_id BIGINT NOT NULL
);
CREATE TABLE events (
    id         INTEGER PRIMARY KEY,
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
    names      BLOB NOT NULL
);
CREATE TABLE webhooks (
    id         INTEGER PRIMARY KEY,
    name       TEXT NOT NULL UNIQUE,
    url        TEXT NOT NULL,
    secret     BLOB NOT NULL,
    -- JSON
    filter     TEXT NOT NULL,
    last_id    BIGINT NOT NULL,
    failures   BIGINT NOT NULL DEFAULT 0,
    error      TEXT,
    -- The end of its pause, or of a coordinator's hold on it.
    not_before BIGINT
);
CREATE TABLE readings (
    at            INTEGER PRIMARY KEY,
    disk_bytes    BIGINT NOT NULL,
    tape_bytes    BIGINT NOT NULL,
    written_bytes BIGINT NOT NULL,
    disk_jobs     BIGINT NOT NULL,
    tape_jobs     BIGINT NOT NULL
);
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
CREATE TABLE accounts (
    id   INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE
);
CREATE TABLE account_groups (
    id   INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE
);
CREATE TABLE group_members (
    account_id BIGINT NOT NULL REFERENCES accounts,
    group_id   BIGINT NOT NULL REFERENCES account_groups,
    PRIMARY KEY (account_id, group_id)
);
CREATE TABLE tokens (
    id         INTEGER PRIMARY KEY,
    name       TEXT NOT NULL UNIQUE,
    -- Its SHA-256.
    digest     BLOB NOT NULL UNIQUE,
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
CREATE TABLE quotas (
    account_id BIGINT NOT NULL REFERENCES accounts,
    site_id    BIGINT NOT NULL REFERENCES sites,
    bytes      BIGINT NOT NULL,
    PRIMARY KEY (account_id, site_id)
);
CREATE TABLE account_sites (
    account_id BIGINT NOT NULL REFERENCES accounts,
    site_id    BIGINT NOT NULL REFERENCES sites,
    files      BIGINT NOT NULL,
    bytes      BIGINT NOT NULL,
    PRIMARY KEY (account_id, site_id)
);
CREATE TABLE mount_policies (
    id                       INTEGER PRIMARY KEY,
    name                     TEXT NOT NULL UNIQUE,
    archive_priority         BIGINT NOT NULL DEFAULT 1,
    archive_min_age_seconds  BIGINT NOT NULL DEFAULT 600,
    retrieve_priority        BIGINT NOT NULL DEFAULT 2,
    retrieve_min_age_seconds BIGINT NOT NULL DEFAULT 0,
    longest_wait_seconds     BIGINT DEFAULT 86400
);
CREATE TABLE mount_rules (
    id         INTEGER PRIMARY KEY,
    policy_id  BIGINT NOT NULL REFERENCES mount_policies,
    account_id BIGINT REFERENCES accounts,
    group_id   BIGINT REFERENCES account_groups,
    activity   TEXT
);
CREATE TABLE scopes (
    id              INTEGER PRIMARY KEY,
    name            TEXT NOT NULL UNIQUE,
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
CREATE TABLE names (
    id         INTEGER PRIMARY KEY,
    scope_id   BIGINT NOT NULL REFERENCES scopes,
    -- 'scope:name'
    name       TEXT NOT NULL UNIQUE,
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
    former     TEXT,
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
CREATE TABLE versions (
    id                INTEGER PRIMARY KEY,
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
    sha256            BLOB,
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
CREATE TABLE uploads (
    name_id      INTEGER PRIMARY KEY REFERENCES names,
    version_id   BIGINT NOT NULL,
    dataset_id   BIGINT REFERENCES names,
    announced_at BIGINT NOT NULL,
    -- JSON, for the name to get when the version arrives.
    labels       TEXT
);
CREATE TABLE members (
    parent_id BIGINT NOT NULL REFERENCES names,
    -- Repeated here so that a collection is listed in order from one index.
    name      TEXT NOT NULL,
    name_id   BIGINT NOT NULL REFERENCES names,
    PRIMARY KEY (parent_id, name)
);
CREATE INDEX members_by_name ON members (name_id, parent_id);
CREATE TABLE folders (
    dataset_id        BIGINT NOT NULL REFERENCES names,
    path              TEXT NOT NULL,
    mtime_seconds     BIGINT NOT NULL,
    mtime_nanoseconds BIGINT NOT NULL,
    mode              BIGINT NOT NULL,
    PRIMARY KEY (dataset_id, path)
);
CREATE TABLE copies (
    id            INTEGER PRIMARY KEY,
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
    mark          BLOB
);
CREATE INDEX copies_by_version ON copies (version_id);
CREATE INDEX copies_by_use ON copies (site_id, used_at, id) WHERE used_at IS NOT NULL;
CREATE INDEX copies_by_tape ON copies (tape_id, bundle_block, bundle_offset, id) WHERE tape_id IS NOT NULL;
CREATE INDEX copies_repacking ON copies (repack_of) WHERE repack_of IS NOT NULL;
CREATE INDEX copies_by_age ON copies (COALESCE(volume_id, tape_id), audited, COALESCE(verified_at, 0))
    -- The second term keeps it from queries that merely ask whether some copy is good.
    WHERE state = 'good' AND COALESCE(volume_id, tape_id) IS NOT NULL;
CREATE TABLE losses (
    version_id INTEGER PRIMARY KEY
);
CREATE TABLE totals (
    id               INTEGER PRIMARY KEY CHECK (id = 1),
    -- Versions that are not lost, and lack a copy which a rule asks for.
    under_replicated BIGINT NOT NULL
);
CREATE TABLE rules (
    id               INTEGER PRIMARY KEY,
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
CREATE TABLE sweep (
    id       INTEGER PRIMARY KEY CHECK (id = 1),
    after_id BIGINT NOT NULL,
    next_at  BIGINT
);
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
CREATE TABLE shortfalls (
    version_id BIGINT NOT NULL REFERENCES versions,
    rule_id    BIGINT NOT NULL REFERENCES rules,
    reason     TEXT NOT NULL,
    PRIMARY KEY (version_id, rule_id)
);
CREATE INDEX shortfalls_by_rule ON shortfalls (rule_id, version_id);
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
CREATE TABLE leases (
    id         INTEGER PRIMARY KEY,
    daemon_id  BIGINT NOT NULL REFERENCES daemons,
    mount_id   BIGINT,
    expires_at BIGINT NOT NULL
);
CREATE TABLE jobs (
    id         INTEGER PRIMARY KEY,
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
    name       TEXT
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
CREATE TABLE audits (
    id         INTEGER PRIMARY KEY,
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
CREATE TABLE audit_parts (
    medium_id BIGINT NOT NULL,
    audit_id  BIGINT NOT NULL REFERENCES audits,
    site_id   BIGINT NOT NULL REFERENCES sites,
    after     TEXT NOT NULL,
    PRIMARY KEY (medium_id, audit_id)
);
CREATE TABLE runs (
    id          INTEGER PRIMARY KEY,
    -- JSON
    request     TEXT NOT NULL,
    -- It looks at all that its volumes hold, and may repair it.
    is_whole    BIGINT NOT NULL,
    started_at  BIGINT NOT NULL,
    newest_copy BIGINT NOT NULL
);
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
    key        TEXT NOT NULL,
    kind       TEXT NOT NULL,
    verdict    TEXT NOT NULL,
    version_id BIGINT,
    name       TEXT,
    path       TEXT,
    reason     TEXT,
    PRIMARY KEY (run_id, medium_id, key)
);
CREATE TABLE peers (
    id      INTEGER PRIMARY KEY,
    name    TEXT NOT NULL UNIQUE,
    -- Null until the two have met.
    archive TEXT UNIQUE
);
CREATE TABLE peering (
    id         INTEGER PRIMARY KEY CHECK (id = 1),
    holder     TEXT,
    held_until BIGINT NOT NULL
);
CREATE TABLE histories (
    name_id    INTEGER PRIMARY KEY REFERENCES names,
    -- Its place in a hash tree, and what it adds there.
    key        BIGINT NOT NULL,
    mark       BLOB NOT NULL,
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
CREATE TABLE trees (
    id     INTEGER PRIMARY KEY,
    prefix TEXT NOT NULL UNIQUE,
    -- While it is being made, the last name that it has.
    after  TEXT
);
CREATE TABLE feeds (
    peer_id      INTEGER PRIMARY KEY REFERENCES peers,
    -- The SHA-256 of its token.
    token        BLOB NOT NULL UNIQUE,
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
CREATE TABLE outbox_classes (
    peer_id   BIGINT NOT NULL REFERENCES feeds,
    class     BIGINT NOT NULL,
    depth     BIGINT NOT NULL DEFAULT 0,
    discarded BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (peer_id, class)
);
CREATE TABLE subscriptions (
    peer_id   INTEGER PRIMARY KEY REFERENCES peers,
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
CREATE TABLE shipments (
    peer_id  BIGINT NOT NULL REFERENCES subscriptions,
    lease_id BIGINT NOT NULL,
    class    BIGINT NOT NULL,
    -- JSON: the peer's agents with their tickets, and the receipt so far.
    sources  TEXT NOT NULL,
    receipt  TEXT NOT NULL,
    PRIMARY KEY (peer_id, lease_id)
);
CREATE TABLE imports (
    version_id   INTEGER PRIMARY KEY,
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
    id         INTEGER PRIMARY KEY,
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
INSERT INTO account_sites VALUES (0, 10, 8, 87);
INSERT INTO account_sites VALUES (0, 3, 8, 87);
INSERT INTO accounts VALUES (0, 'admin');
INSERT INTO archives VALUES (1, '651283c4974f932f7161045149ac7f25');
INSERT INTO backups VALUES (1, NULL, NULL, NULL, NULL);
INSERT INTO catalogue VALUES (1, 1, 0, X'3F0F58E8F6AFC074A37922E5DD3F0C954BB4BCEFC23145A6DB349424302339FE', NULL, NULL, 1798145414048, NULL);
INSERT INTO clearings VALUES (10, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO clearings VALUES (3, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO copies VALUES (1, 1, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145414316, 0, 1798145414316, NULL, NULL, NULL, X'BD5B463F3CF9F2A90B08F6B953044CDE');
INSERT INTO copies VALUES (10, 8, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145415764, 0, 1798145415764, NULL, NULL, NULL, X'EA50CD222A7C4206277042336FF690F8');
INSERT INTO copies VALUES (11, 3, 3, 'good', NULL, 7, 2, 5, 9216, 1798145416012, 0, 1798145416012, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (12, 4, 3, 'good', NULL, 7, 2, 5, 0, 1798145416006, 0, 1798145416006, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (13, 5, 3, 'good', NULL, 7, 2, 5, 2048, 1798145416006, 0, 1798145416006, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (14, 6, 3, 'good', NULL, 7, 2, 5, 3584, 1798145416006, 0, 1798145416006, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (15, 7, 3, 'good', NULL, 7, 2, 5, 5120, 1798145416006, 0, 1798145416006, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (16, 8, 3, 'good', NULL, 7, 2, 5, 7168, 1798145416006, 0, 1798145416006, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (2, 2, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145414316, 0, 1798145414316, NULL, NULL, NULL, X'CD0295BDA1F6B8199D7C8295683E181A');
INSERT INTO copies VALUES (3, 1, 3, 'good', NULL, 7, 1, 3, 0, 1798145415608, 0, 1798145415608, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (4, 2, 3, 'good', NULL, 7, 1, 3, 2048, 1798145415608, 0, 1798145415608, NULL, 4, NULL, NULL);
INSERT INTO copies VALUES (5, 3, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145415764, 0, 1798145415764, NULL, NULL, NULL, X'0C4E56E156469D7A99DE81FB82B3C3B8');
INSERT INTO copies VALUES (6, 4, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145415764, 0, 1798145415764, NULL, NULL, NULL, X'A964CDE4BC8149FB9C8C004722414640');
INSERT INTO copies VALUES (7, 5, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145415764, 0, 1798145415764, NULL, NULL, NULL, X'FDA12EDC2EAFDE92F63ADD6F1DE45AFD');
INSERT INTO copies VALUES (8, 6, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145415764, 0, 1798145415764, NULL, NULL, NULL, X'F72B13B888C7806ACB2554DF33A8412D');
INSERT INTO copies VALUES (9, 7, 10, 'good', 11, NULL, NULL, NULL, NULL, 1798145415764, 0, 1798145415764, NULL, NULL, NULL, X'0B44B644A628F6FBCB562F79DA9BB934');
INSERT INTO daemons VALUES (1, 'tape', 2, NULL, NULL, '[{"name":"counting cartridges","failing":false,"error":null,"failed_at":null},{"name":"drive V98A90A001","failing":false,"error":null,"failed_at":null},{"name":"robot","failing":false,"error":null,"failed_at":null}]', 1);
INSERT INTO daemons VALUES (8, 'disk1', 9, 'http://127.0.0.1:45765', NULL, '[{"name":"audits of disk1","failing":false,"error":null,"failed_at":null},{"name":"jobs of disk1","failing":false,"error":null,"failed_at":null},{"name":"notes of disk1","failing":false,"error":null,"failed_at":null},{"name":"reporting reads","failing":false,"error":null,"failed_at":null},{"name":"runs of disk1","failing":false,"error":null,"failed_at":null}]', 1);
INSERT INTO drives VALUES (6, 'V98A90A001', 3, 1, 'tape', '{"name":"V98A90A001","model":"TPSTEAD VIRTUAL LTO-9 0001","generation":9,"features":{"present":["block_protection","append_only","reservation","encryption","access_order","wrap_positions","cartridge_memory","tape_alert","timeouts"],"absent":[]},"fault":null,"request":null}', NULL, 0, NULL);
INSERT INTO event_log VALUES (1, 48, 25, 0);
INSERT INTO events VALUES (1, 1798145414143, 'site_added', 3, NULL, NULL, NULL, NULL, NULL, 'tape', 'site tape is added', NULL, NULL, X'');
INSERT INTO events VALUES (11, 1798145414316, 'file_stored', NULL, NULL, NULL, NULL, NULL, 0, 'disk1', 'a new version has arrived', 1, 2, X'00000000000000010000000000000002');
INSERT INTO events VALUES (13, 1798145414316, 'copy_stored', 10, NULL, NULL, NULL, NULL, 0, 'disk1', 'it is verified and durable', 1, 2, X'00000000000000010000000000000002');
INSERT INTO events VALUES (14, 1798145414342, 'rule_added', NULL, NULL, NULL, 1, NULL, 0, 'admin', 'rule 1 is added, and asks for 1 copy on media=disk', 3, 3, X'0000000000000003');
INSERT INTO events VALUES (15, 1798145414365, 'rule_added', NULL, NULL, NULL, 2, NULL, 0, 'admin', 'rule 2 is added, and asks for 1 copy on media=tape', 3, 3, X'0000000000000003');
INSERT INTO events VALUES (17, 1798145414368, 'copy_planned', 3, NULL, NULL, 2, NULL, 0, 'coordinator', 'a rule asks for it', 1, 2, X'00000000000000010000000000000002');
INSERT INTO events VALUES (19, 1798145415608, 'copy_stored', 3, 'VT0001L9', NULL, 2, NULL, 0, 'tape', 'it is verified and durable, and came from disk1', 1, 2, X'00000000000000010000000000000002');
INSERT INTO events VALUES (2, 1798145414143, 'tape_arrived', 3, 'VT0001L9', NULL, NULL, NULL, NULL, 'tape', 'tape VT0001L9 is new in the library', NULL, NULL, X'');
INSERT INTO events VALUES (20, 1798145415664, 'file_removed', NULL, NULL, NULL, NULL, NULL, 0, 'admin', 'it is removed', 1, 1, X'0000000000000001');
INSERT INTO events VALUES (21, 1798145415689, 'name_changed', NULL, NULL, NULL, NULL, NULL, 0, 'admin', 'it is a new container', 4, 4, X'0000000000000004');
INSERT INTO events VALUES (22, 1798145415708, 'name_changed', NULL, NULL, NULL, NULL, NULL, 0, 'admin', 'it is attached to lab:all', 3, 3, X'0000000000000003');
INSERT INTO events VALUES (23, 1798145415725, 'name_changed', NULL, NULL, NULL, NULL, NULL, 0, 'admin', 'its metadata has changed: colour', 2, 2, X'0000000000000002');
INSERT INTO events VALUES (24, 1798145415764, 'file_removed', NULL, NULL, NULL, NULL, NULL, 0, 'disk1', 'a newer version has replaced it', 2, 2, X'0000000000000002');
INSERT INTO events VALUES (3, 1798145414159, 'site_added', 10, NULL, NULL, NULL, NULL, NULL, 'disk1', 'site disk1 is added', NULL, NULL, X'');
INSERT INTO events VALUES (30, 1798145415764, 'file_stored', NULL, NULL, NULL, NULL, NULL, 0, 'disk1', 'a new version has arrived', 2, 9, X'000000000000000200000000000000050000000000000006000000000000000700000000000000080000000000000009');
INSERT INTO events VALUES (36, 1798145415764, 'copy_planned', 3, NULL, NULL, 2, NULL, 0, 'disk1', 'a rule asks for it', 2, 9, X'000000000000000200000000000000050000000000000006000000000000000700000000000000080000000000000009');
INSERT INTO events VALUES (4, 1798145414176, 'token_changed', NULL, NULL, NULL, NULL, NULL, NULL, 'admin', 'token up-s3 is added, with the role admin', NULL, NULL, X'');
INSERT INTO events VALUES (42, 1798145415764, 'copy_stored', 10, NULL, NULL, 1, NULL, 0, 'disk1', 'it is verified and durable', 2, 9, X'000000000000000200000000000000050000000000000006000000000000000700000000000000080000000000000009');
INSERT INTO events VALUES (47, 1798145416006, 'copy_stored', 3, 'VT0001L9', NULL, 2, NULL, 0, 'tape', 'it is verified and durable, and came from disk1', 2, 9, X'00000000000000020000000000000006000000000000000700000000000000080000000000000009');
INSERT INTO events VALUES (48, 1798145416012, 'copy_stored', 3, 'VT0001L9', NULL, 2, NULL, 0, 'tape', 'it is verified and durable, and came from disk1', 5, 5, X'0000000000000005');
INSERT INTO events VALUES (5, 1798145414188, 'tape_state', 3, 'VT0001L9', NULL, NULL, NULL, NULL, 'admin', 'tape VT0001L9 is labelling: an operator has put it in pool default', NULL, NULL, X'');
INSERT INTO events VALUES (6, 1798145414202, 'tape_state', 3, 'VT0001L9', NULL, NULL, NULL, NULL, 'tape', 'tape VT0001L9 is active: it has been labelled', NULL, NULL, X'');
INSERT INTO events VALUES (7, 1798145414278, 'site_changed', 10, NULL, NULL, NULL, NULL, NULL, 'admin', 'site disk1 now has attribute room=cellar', NULL, NULL, X'');
INSERT INTO events VALUES (8, 1798145414299, 'name_changed', NULL, NULL, NULL, NULL, NULL, 0, 'admin', 'it is a new dataset', 3, 3, X'0000000000000003');
INSERT INTO events VALUES (9, 1798145414299, 'name_changed', NULL, NULL, NULL, NULL, NULL, 0, 'admin', 'its metadata has changed: project', 3, 3, X'0000000000000003');
INSERT INTO folders VALUES (3, '', 1000000000, 123456789, 493);
INSERT INTO folders VALUES (3, 'sub', 1000000000, 123456789, 488);
INSERT INTO leaves VALUES (11, 0, 20380415016, 18138977141, 19555817360, 18410198520);
INSERT INTO libraries VALUES (1, 3, 1, NULL, NULL, '{"kind":"changer","elements":[{"kind":"slot","address":4096,"full":true,"barcode":"VT0001L9"},{"kind":"slot","address":4097,"full":true,"barcode":"CLN001CU"},{"kind":"slot","address":4098,"full":false,"barcode":null},{"kind":"slot","address":4099,"full":false,"barcode":null},{"kind":"mail_slot","address":16,"full":false,"barcode":null},{"kind":"mail_slot","address":17,"full":false,"barcode":null},{"kind":"drive","address":256,"full":false,"barcode":null}]}');
INSERT INTO locks VALUES (1, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (1, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO locks VALUES (2, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (2, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO locks VALUES (3, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (3, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO locks VALUES (4, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (4, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO locks VALUES (5, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (5, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO locks VALUES (6, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (6, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO locks VALUES (7, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (7, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO locks VALUES (8, 1, 10, 'ok', 0, 'needed', NULL);
INSERT INTO locks VALUES (8, 2, 3, 'ok', 0, 'needed', '[4]');
INSERT INTO members VALUES (3, 'lab:set/gone.txt', 1);
INSERT INTO members VALUES (3, 'lab:set/link', 5);
INSERT INTO members VALUES (3, 'lab:set/note.txt', 2);
INSERT INTO members VALUES (3, 'lab:set/sub/empty/', 6);
INSERT INTO members VALUES (3, 'lab:set/sub/nothing', 7);
INSERT INTO members VALUES (3, 'lab:set/sub/ünï cödé.sh', 8);
INSERT INTO members VALUES (3, 'lab:set/twin.txt', 9);
INSERT INTO members VALUES (4, 'lab:set', 3);
INSERT INTO metadata VALUES (2, 'colour', 'red');
INSERT INTO metadata VALUES (3, 'project', 'atlas');
INSERT INTO migrations VALUES (1);
INSERT INTO mount_log VALUES (1, 'VT0001L9', 'V98A90A001', 'label', 1798145414192, 1798145414209, 'done', NULL, '{"alerts":[],"written_bytes":4176,"read_bytes":4184,"write_errors":{"corrected":0,"uncorrected":0},"read_errors":{"corrected":0,"uncorrected":0},"capacity_bytes":68719476736,"remaining_bytes":68718428160,"cartridge_serial":"SVT0001L9","load_count":1,"diagnostics":[]}', 'tape', NULL, 1798145414202, 0, 0);
INSERT INTO mount_log VALUES (2, 'VT0001L9', 'V98A90A001', 'archive', 1798145415380, 1798145416280, 'done', NULL, '{"alerts":[],"written_bytes":524288,"read_bytes":4184,"write_errors":{"corrected":0,"uncorrected":0},"read_errors":{"corrected":0,"uncorrected":0},"capacity_bytes":68719476736,"remaining_bytes":68718428160,"cartridge_serial":"SVT0001L9","load_count":2,"diagnostics":[]}', 'tape', 1798145415388, 1798145416273, 8, 87);
INSERT INTO mount_policies VALUES (-1, 'background', 0, 1, 0, 0, NULL);
INSERT INTO mount_policies VALUES (0, 'default', 1, 1, 2, 0, 86400);
INSERT INTO mount_rules VALUES (0, 0, NULL, NULL, NULL);
INSERT INTO names VALUES (1, 14, 'lab:set/gone.txt', 'file', 2, NULL, 1, 3, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO names VALUES (2, 14, 'lab:set/note.txt', 'file', 2, 4, NULL, 6, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO names VALUES (3, 14, 'lab:set', 'dataset', 1, NULL, NULL, 5, NULL, NULL, NULL, 'current', NULL, 0, 0, 6, 56);
INSERT INTO names VALUES (4, 14, 'lab:all', 'container', 1, NULL, NULL, 4, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO names VALUES (5, 14, 'lab:set/link', 'file', 1, 3, NULL, NULL, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO names VALUES (6, 14, 'lab:set/sub/empty/', 'file', 1, 5, NULL, NULL, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO names VALUES (7, 14, 'lab:set/sub/nothing', 'file', 1, 6, NULL, NULL, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO names VALUES (8, 14, 'lab:set/sub/ünï cödé.sh', 'file', 1, 7, NULL, NULL, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO names VALUES (9, 14, 'lab:set/twin.txt', 'file', 1, 8, NULL, NULL, NULL, NULL, NULL, 'current', NULL, 0, 0, 0, 0);
INSERT INTO organisations VALUES (0, 'default', NULL, NULL, NULL);
INSERT INTO peering VALUES (1, NULL, 0);
INSERT INTO placements VALUES (1, 3, 0, 10, 'needed');
INSERT INTO placements VALUES (2, 3, 0, 3, 'needed');
INSERT INTO pools VALUES (4, 3, 'default', 0, NULL, 6);
INSERT INTO readings VALUES (1798145400000, 0, 0, 0, 0, 0);
INSERT INTO routes VALUES (5, 1, 4);
INSERT INTO rule_sites VALUES (1, 10, 8, 0, 0, 0, 87, 87);
INSERT INTO rule_sites VALUES (2, 3, 8, 0, 0, 0, 87, 87);
INSERT INTO rules VALUES (1, 3, NULL, NULL, 0, 1, 'media=disk', 'dataset', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 0, 0, 0, NULL, NULL, 1798145414342, 0, NULL, NULL);
INSERT INTO rules VALUES (2, 3, NULL, NULL, 0, 1, 'media=tape', 'dataset', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 0, 0, 0, NULL, NULL, 1798145414365, 0, NULL, NULL);
INSERT INTO scopes VALUES (14, 'lab', 0, 8640000000, NULL, NULL, 6, 56, 1798145414245, 0);
INSERT INTO sequences VALUES ('arrivals', 8);
INSERT INTO sequences VALUES ('audit_ids', 0);
INSERT INTO sequences VALUES ('copy_ids', 16);
INSERT INTO sequences VALUES ('job_ids', 9);
INSERT INTO sequences VALUES ('mount_log_ids', 2);
INSERT INTO sequences VALUES ('name_ids', 9);
INSERT INTO sequences VALUES ('note_serials', 6);
INSERT INTO sequences VALUES ('other_ids', 18);
INSERT INTO sequences VALUES ('rule_ids', 2);
INSERT INTO sequences VALUES ('run_ids', 0);
INSERT INTO sequences VALUES ('version_ids', 8);
INSERT INTO site_attributes VALUES (10, 'media', 'disk');
INSERT INTO site_attributes VALUES (10, 'room', 'cellar');
INSERT INTO site_attributes VALUES (3, 'media', 'tape');
INSERT INTO site_states VALUES (10, NULL, NULL, 1798149014322, 1798145414322);
INSERT INTO site_states VALUES (3, NULL, NULL, 1798149016056, 1798145416056);
INSERT INTO sites VALUES (10, 'disk1', 'disk', '{"draining":false,"read_only":false,"largest_file":null,"scopes":null,"watermarks":null,"bandwidth":null,"strays":"report","audit_seconds":null,"audit_rate":null,"grace_seconds":null}', 8, 87, 0, 87);
INSERT INTO sites VALUES (3, 'tape', 'tape', '{}', 8, 87, 0, 87);
INSERT INTO storage_classes VALUES (5, 3, 'default', 1);
INSERT INTO sweep VALUES (1, 0, 1798231814051);
INSERT INTO tapes VALUES (7, 'VT0001L9', 3, 1, 4, 'active', NULL, 'L9', 0, 0, '93a916bc7823c09274ce9fca60ccbc19', 0, 3, 7, 68718166016, 68718428160, 8, 87, 0, NULL, NULL, 0, 0);
INSERT INTO tokens VALUES (12, 'up-s3', X'E90B2EDC228AABD02DB07685BEE794821EC2324C9770D02515776715AD35E093', '{"role":"admin","scopes":[],"account":null,"sites":[],"hosts":[]}', NULL, 0, 1798145414176, NULL, 'TSBA596F816A2EE086EE');
INSERT INTO totals VALUES (1, 0);
INSERT INTO versions VALUES (1, 1, 1, 1, 'file', 13, 1798145414, 228054777, 420, NULL, X'482F1ABF9047E82CD2B7ECA8D6BE07E37D39E02125488F6CAA54C5141213CD40', 1, 1798145414316, 'trash', 10438145415664, 10438145415664, NULL);
INSERT INTO versions VALUES (2, 2, 1, 1, 'file', 18, 1798145414, 228054777, 420, NULL, X'896EA48E01975D3C8A779170CEF00F1D442EE4A05C8F6BBB96AF1CEBAE69B12D', 2, 1798145414316, 'trash', 10438145415764, 10438145415764, NULL);
INSERT INTO versions VALUES (3, 5, 1, 1, 'link', 8, 1000000000, 0, 511, NULL, X'59700155E034D16D95B0E6916EE23373F40422648201778DB4B19AD28398CA6F', 3, 1798145415764, 'current', NULL, NULL, NULL);
INSERT INTO versions VALUES (4, 2, 2, 1, 'file', 19, 1000000000, 123456789, 416, NULL, X'E56AE8421EFCE8B03E0B8D4E505D598FB423C4D3ACF592FCC211D448205A877C', 4, 1798145415764, 'current', NULL, NULL, NULL);
INSERT INTO versions VALUES (5, 6, 1, 1, 'folder', 0, 1000000000, 123456789, 448, NULL, X'E3B0C44298FC1C149AFBF4C8996FB92427AE41E4649B934CA495991B7852B855', 5, 1798145415764, 'current', NULL, NULL, NULL);
INSERT INTO versions VALUES (6, 7, 1, 1, 'file', 0, 1000000000, 123456789, 384, NULL, X'E3B0C44298FC1C149AFBF4C8996FB92427AE41E4649B934CA495991B7852B855', 6, 1798145415764, 'current', NULL, NULL, NULL);
INSERT INTO versions VALUES (7, 8, 1, 1, 'file', 10, 1000000000, 123456789, 493, NULL, X'A8076D3D28D21E02012B20EAF7DBF75409A6277134439025F282E368E3305ABF', 7, 1798145415764, 'current', NULL, NULL, NULL);
INSERT INTO versions VALUES (8, 9, 1, 1, 'file', 19, 1000000000, 123456789, 416, 'lab:set/note.txt', X'E56AE8421EFCE8B03E0B8D4E505D598FB423C4D3ACF592FCC211D448205A877C', 8, 1798145415764, 'current', NULL, NULL, NULL);
INSERT INTO volumes VALUES (11, 'ca79c511959a620e1fb17c69dd6d4ecb', 10, 8, 67715588096, NULL, 0, 0, 6);
COMMIT;
