"""Runs over the site disk2 of the archive `a`, in turns with rsync and find."""

import os
import random
import sqlite3
from contextlib import closing

from processes import Archive, quietly
from sets import plant
from turns import ROUNDS, Turns, row

RSYNC_FILES = 50_000
DIFFERENCES = 100


def count_exchange(run: Archive) -> None:
    """The inventory loses scattered rows, and with them the leaves that they were in, and gets them back."""
    with closing(sqlite3.connect("a/state/disk2/inventory.sqlite")) as inventory:
        ids = [it[0] for it in inventory.execute("SELECT id FROM copies")]
        lost = ", ".join(map(str, random.Random(1).sample(ids, DIFFERENCES)))
        tables = {"copies": f"id IN ({lost})", "leaves": "leaf IN (SELECT id / 256 FROM lost_copies)"}
        for table, which in tables.items():
            inventory.executescript(f"CREATE TEMP TABLE lost_{table} AS SELECT * FROM {table} WHERE {which}")
            inventory.executescript(f"DELETE FROM {table} WHERE {which}")
        part = run("reconcile --site disk2 --quick --dry-run", status=3)["parts"][0]
        for table in tables:
            inventory.executescript(f"INSERT OR REPLACE INTO {table} SELECT * FROM lost_{table}")
    row("Tree exchange", f"{part['findings']} in {part['exchange_bytes']:,} bytes")


def measure(run: Archive) -> None:
    plant("few", RSYNC_FILES, 0)
    quietly("rsync", "-a", "few/", "few-mirrored/")
    turns, rsync = Turns(), "rsync with nothing to do in 50,000 files"
    os.sync()
    for _ in range(ROUNDS):
        with turns.timing("quick"):
            quick = run("reconcile --site disk2 --quick --wait")["parts"][0]
        with turns.timing(rsync):
            quietly("rsync", "-a", "few/", "few-mirrored/")
        # Or else whichever goes first would fill the cache for the other.
        quietly("find", "a/disk2", "-size", "+0")
        with turns.timing("full"):
            turns.seconds["snapshot"].append(run("reconcile --site disk2 --wait")["parts"][0]["storage_ms"] / 1000)
        with turns.timing("find"):
            quietly("find", "a/disk2", "-printf", "%s %T@ %p\\n")
    turns.compare(f"Tree exchange, nothing amiss, {quick['exchange_bytes']} bytes", "quick", rsync)
    turns.compare("The snapshot of a volume", "snapshot", "find")
    turns.compare("A full reconciliation", "full", "find")
    count_exchange(run)
