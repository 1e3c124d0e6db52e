"""Runs over an adopted tree, in turns with rsync and find. Usage: TAPESTEAD FILES, in an empty folder."""

import json
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from bench_rig import archive, plant, quietly, seconds, show

ROUNDS = 5
RSYNC_FILES = 50_000
DIFFERENCES = 100


def part(line: str, status: int = 0) -> Any:
    """Of the run that a command starts and waits for."""
    command = [sys.argv[1], *line.split(), "--json", "--config", "archive/client.toml"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != status:
        sys.exit(result.stderr)
    return json.loads(result.stdout.splitlines()[-1])["parts"][0]


def peak_mib(parent: int) -> int:
    """Of the agent of the adopted tree."""
    for child in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
        if "adopted-tree" in Path(f"/proc/{child}/cmdline").read_text():
            return int(Path(f"/proc/{child}/status").read_text().split("VmHWM:")[1].split()[0]) // 1024
    sys.exit("the agent is not running")


def lose_rows() -> None:
    """Scattered ones, and with them the leaves that they were in."""
    with closing(sqlite3.connect("archive/state/adopted-tree/inventory.sqlite")) as inventory, inventory:
        ids = [row[0] for row in inventory.execute("SELECT id FROM copies")]
        for copy in random.Random(1).sample(ids, DIFFERENCES):
            inventory.execute("DELETE FROM copies WHERE volume = 1 AND id = ?", [copy])
            inventory.execute("DELETE FROM leaves WHERE leaf = ? / 256", [copy])


def measure(up: int) -> None:
    print(f"adopt: {seconds(lambda: part('site adopt tree bench:tree --wait')):.0f} s", flush=True)
    part("reconcile --site tree --quick --wait")
    quietly("sync")
    quick, listing, whole = [], [], []
    for _ in range(ROUNDS):
        ours = seconds(lambda: part("reconcile --site tree --quick --wait"))
        quick.append((ours, seconds(lambda: quietly("rsync", "-a", "small/", "mirror/"))))
        # Or else whichever goes first would fill the cache for the other.
        quietly("find", "tree", "-size", "+0")
        start = time.perf_counter()
        full = part("reconcile --site tree --wait")
        ours = time.perf_counter() - start
        find = seconds(lambda: quietly("find", "tree", "-printf", "%s %T@ %p\\n"))
        listing.append((full["storage_ms"] / 1000, find))
        whole.append((ours, find))
    show("equal trees, the whole command", quick, "rsync")
    print("equal trees:", part("reconcile --site tree --quick --wait")["exchange_bytes"], "bytes")
    show("snapshot of the storage", listing, "find")
    show("a full run", whole, "find")
    lose_rows()
    differing = part("reconcile --site tree --quick --dry-run", status=3)
    print(differing["findings"], "found in", differing["exchange_bytes"], "bytes")
    print("the agent's peak memory:", peak_mib(up), "MiB")


def main() -> None:
    plant("tree", int(sys.argv[2]))
    plant("small", RSYNC_FILES)
    quietly("rsync", "-a", "small/", "mirror/")
    with archive(sys.argv[1], "archive", "--adopt", "tree=tree") as up:
        measure(up)


main()
