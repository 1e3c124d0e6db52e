"""Full-syncs from the archive `a` to another that has the same files, in turns with rsync; and the real-time lag."""

import http.client
import os
import statistics
import time
from datetime import datetime
from pathlib import Path

from processes import Archive, archive, quietly
from sets import FILES_PER_FOLDER
from turns import ROUNDS, Turns, row, spread

MISSED = 1000
LAG_SAMPLES = 101


def miss(source: Archive, files: int, turn: int) -> None:
    """New files of 4 KiB, in folders all over the tree, which only the sending side gets."""
    for number in range(MISSED):
        path, data = f"d{number * files // MISSED // FILES_PER_FOLDER:04}/missed-{turn}-{number}", os.urandom(4096)
        for file in Path("tree", path), Path(f"new{turn}", path):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)
    source(f"put new{turn} bench:tree")
    source("wait")


def sync(source: Archive, sink: Archive, turns: Turns, expected: int) -> int:
    """Times a full-sync and then rsync. Returns the bytes that the first exchanged."""
    os.sync()
    with turns.timing("ours"):
        task = sink("peer sync a --wait")
    assert task["names"] == expected and sink("scope ls")["files"] == source("scope ls")["files"], task
    with turns.timing("rsync"):
        quietly("rsync", "-a", "tree/", "mirror/")
    return int(task["exchange_bytes"])


def lag(source: Archive, sink: Archive, number: int) -> float:
    """From the start of the transaction that stores a file until the peer shows it."""
    Path("one").write_bytes(os.urandom(4096))
    name, headers = f"bench:lag/{number}", {"authorization": f"Bearer {sink.settings['token']}"}
    connection = http.client.HTTPConnection(sink.settings["url"].removeprefix("http://"))
    source(f"put one {name}")
    while True:
        connection.request("GET", f"/v1/names?name={name}", headers=headers)
        reply = connection.getresponse()
        reply.read()
        if reply.status == 200:
            shown = time.time()
            return shown - datetime.fromisoformat(source(f"events --name {name} --kind file_stored")["time"]).timestamp()
        time.sleep(0.001)


def measure(source: Archive, files: int) -> None:
    quietly("cp", "-al", "tree", "mirror")
    with archive("b", "--disks 1") as sink:
        first, equal, repair, idle, found = Turns(), Turns(), Turns(), [], []
        url, token = source.settings["url"], source.settings["token"]
        with first.timing("all"):
            sink(f"peer add a --url {url} --token {token} --scope bench --no-realtime --schedule none")
            while sink("peer sync a --wait")["names"] > 0:
                pass
        row(f"A new peer takes {files:,} files", first.median("all"))
        for turn in range(ROUNDS):
            idle.append(sync(source, sink, equal, 0))
            miss(source, files, turn)
            found.append(sync(source, sink, repair, MISSED) / MISSED)
        equal.compare(f"Full-sync, nothing differs, {statistics.median(idle):,.0f} bytes", "ours", "rsync")
        repair.compare(f"Full-sync of 1,000 missed files, {spread(found, ' bytes each')}", "ours", "rsync")
        sink("peer set a --realtime")
        row("Real-time lag", spread([1000 * lag(source, sink, number) for number in range(LAG_SAMPLES)], " ms"))
