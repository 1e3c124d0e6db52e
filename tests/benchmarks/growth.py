"""The same requests in turns to catalogues of three sizes. No bytes move.

SQL fills each with files that have one copy and one lock. The new ones come in the middle of their names.
"""

import os
import sqlite3
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import chain

from postgres import postgres, psql
from processes import coordinator
from stand_ins import Agent, Api
from turns import ROUNDS, Turns, row, spread, take_turns

SIZES = [int(it) for it in os.environ.get("SIZES", "100000 1000000 10000000").split()]
FILES = 10_000
FIRST_ID = 1000
SEQUENCES = ["name_ids", "version_ids", "arrivals", "copy_ids"]


def filling(files: int, name: str, numbers: str) -> str:
    """The catalogue has one file, whose rows are the pattern."""
    return f"""
        INSERT INTO names (id, scope_id, name, kind, generation, version_id)
            SELECT i, scope_id, {name}, kind, generation, i FROM (SELECT * FROM names WHERE kind = 'file') one CROSS JOIN {numbers};
        INSERT INTO versions (id, name_id, generation, origin_id, kind, size, mtime_seconds, mtime_nanoseconds, mode, sha256, arrival, arrived_at)
            SELECT i, i, generation, origin_id, kind, size, mtime_seconds, 0, mode, sha256, i, arrived_at FROM versions CROSS JOIN {numbers};
        INSERT INTO members SELECT parent_id, {name}, i FROM members CROSS JOIN {numbers};
        INSERT INTO copies (id, version_id, site_id, state, volume_id, verified_at, audited, used_at, mark)
            SELECT i, i, site_id, state, volume_id, verified_at, audited, used_at, mark FROM copies CROSS JOIN {numbers};
        INSERT INTO locks SELECT i, rule_id, site_id, state, leaving, merit, pools FROM locks CROSS JOIN {numbers};
        UPDATE rule_sites SET ok = ok + {files};
        UPDATE sites SET files = files + {files};
        UPDATE scopes SET files = files + {files};
    """


def seed(database: str) -> None:
    with coordinator(database) as (address, _):
        api = Api(address)
        source = Agent(api, "src")
        source.register(source.uploads("bench:old", 1))
        api.apply(name="bench:old", copies=1, sites="src")


def fill(database: str, files: int) -> int:
    """Returns the size of the database."""
    last = FIRST_ID + files - 1
    if "://" in database:
        rows = filling(files, "'bench:' || lpad(i::text, 9, '0') || '.dat'", f"generate_series({FIRST_ID}, {last}) i")
        ends = "".join(f"SELECT setval('{it}', {last});" for it in SEQUENCES)
        psql(database, f"SET session_replication_role = replica; {rows} {ends}")
        psql(database, "VACUUM ANALYZE")
        psql(database, "CHECKPOINT")
        return int(psql(database, "SELECT pg_database_size(current_database())"))
    with closing(sqlite3.connect(database)) as file:
        file.executescript(f"""
            PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
            CREATE TEMP TABLE numbers AS WITH RECURSIVE n(i) AS (SELECT {FIRST_ID} UNION ALL SELECT i + 1 FROM n WHERE i < {last}) SELECT i FROM n;
            {filling(files, "printf('bench:%09d.dat', i)", "numbers")}
            UPDATE sequences SET last = {last} WHERE name IN {tuple(SEQUENCES)};
        """)
    return os.path.getsize(database)


class Catalogue:
    def __init__(self, address: str, files: int) -> None:
        self.api, self.middle, self.turns = Api(address), f"bench:{files // 2:09}", Turns()
        self.source, self.target = Agent(self.api, "src"), Agent(self.api, "dst")

    def round(self, turn: int) -> None:
        api, dataset, timing = self.api, f"{self.middle}-{turn}", self.turns.timing
        self.source.beat()
        self.target.beat()
        uploads = list(self.source.uploads(dataset, FILES))
        os.sync()
        with timing("register"):
            self.source.register(uploads)
        with timing("rule"):
            api.apply(name=dataset, copies=1, sites="dst")
        done, start = 0, time.perf_counter()
        while done < FILES:
            report, jobs = self.target.success(api("daemon/claim", self.target.request(20_000)))
            api("daemon/report", report)
            done += jobs
        self.turns.seconds["claim and report"].append(time.perf_counter() - start)
        with timing("list"):
            after = self.middle
            for _ in range(FILES // 1000):
                after = api(f"names?name=bench:old&files=true&after={after}")["next"]
        with timing("status"):
            for _ in range(100):
                api("status")


def measure(kind: str, databases: list[str]) -> None:
    with ExitStack() as stack:
        addresses = [stack.enter_context(coordinator(it))[0] for it in databases]
        catalogues = [Catalogue(*it) for it in zip(addresses, SIZES, strict=True)]
        take_turns(*(it.round for it in catalogues), rounds=ROUNDS + 2)
    for work, least in catalogues[0].turns.seconds.items():
        each = 1e6 * statistics.median(least) / (100 if work == "status" else FILES)
        ratios = ([a / b for a, b in zip(it.turns.seconds[work], least, strict=True)] for it in catalogues[1:])
        row(kind, work, f"{each:,.0f} µs", *map(spread, ratios))


def main() -> None:
    row("Database", "Work", *(f"{size:,}" for size in SIZES))
    with postgres() as create, ThreadPoolExecutor() as threads:
        kinds = {"SQLite": [f"{it}.sqlite" for it in SIZES], "PostgreSQL": [create(f"files{it}") for it in SIZES]}
        for database in chain(*kinds.values()):
            seed(database)
        sizes = {kind: threads.map(fill, databases, SIZES) for kind, databases in kinds.items()}
        for kind, each in sizes.items():
            row(kind, "bytes a file", *(size // files for size, files in zip(each, SIZES, strict=True)))
        for kind, databases in kinds.items():
            measure(kind, databases)
