CREATE TABLE archive (uid TEXT NOT NULL);

CREATE TABLE volumes (
    id    INTEGER PRIMARY KEY,
    uid   TEXT NOT NULL UNIQUE,
    -- The serial of the last note in its manifest.
    noted INTEGER NOT NULL DEFAULT 0,
    -- False until its manifest has been read to the end.
    whole INTEGER NOT NULL DEFAULT 0
);

-- Which volume was last seen at each place, so that an absent one is not taken for a new one.
CREATE TABLE places (
    site TEXT NOT NULL, place TEXT NOT NULL, volume INTEGER NOT NULL REFERENCES volumes, PRIMARY KEY (site, place)
);

CREATE TABLE copies (
    volume     INTEGER NOT NULL REFERENCES volumes,
    id         INTEGER NOT NULL,
    -- Null for a copy that is kept by id.
    path       BLOB,
    name       TEXT NOT NULL,
    generation INTEGER NOT NULL,
    size       INTEGER NOT NULL,
    sha256     BLOB NOT NULL,
    -- Its version's, in milliseconds.
    mtime      INTEGER NOT NULL,
    -- The time that the storage gave its file when that was last known to be right.
    seen       INTEGER,
    condition  TEXT NOT NULL,
    PRIMARY KEY (volume, id)
) WITHOUT ROWID;
CREATE UNIQUE INDEX copies_by_path ON copies (volume, path) WHERE path IS NOT NULL;

CREATE TABLE leaves (
    volume INTEGER NOT NULL, leaf INTEGER NOT NULL, sum BLOB NOT NULL, PRIMARY KEY (volume, leaf)
) WITHOUT ROWID;

-- Copies that are staged, verified and durable, and have yet to land.
CREATE TABLE landings (
    volume INTEGER NOT NULL, id INTEGER NOT NULL, record TEXT NOT NULL, PRIMARY KEY (volume, id)
) WITHOUT ROWID;

-- Copies that are to leave their paths for their ids, and may or may not have.
CREATE TABLE moves (volume INTEGER NOT NULL, id INTEGER NOT NULL, PRIMARY KEY (volume, id)) WITHOUT ROWID;

-- Ids that were ordered deleted, so that a late transfer cannot bring one back.
CREATE TABLE deleted (volume INTEGER NOT NULL, id INTEGER NOT NULL, PRIMARY KEY (volume, id)) WITHOUT ROWID;
