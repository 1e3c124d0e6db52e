"""Full-syncs between two archives, in turns with rsync. Usage: TAPESTEAD FILES, in an empty folder."""

import http.client
import json
import os
import statistics
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

from bench_rig import archive, plant, quietly, seconds, show

ROUNDS = 5
MISSED = 1000
LAG_SAMPLES = 101
FILES = int(sys.argv[2])


def run(side: str, line: str) -> Any:
    """The last line that a command prints."""
    command = [sys.argv[1], *line.split(), "--json", "--config", f"{side}/client.toml"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        sys.exit(result.stderr)
    return json.loads(result.stdout.splitlines()[-1])


def client(side: str) -> dict[str, str]:
    return tomllib.loads(Path(side, "client.toml").read_text())


def miss(turn: int) -> None:
    """New files of 4 KiB, in folders all over the tree, which only the sending side gets."""
    for number in range(MISSED):
        path, data = f"{number * FILES // MISSED // 1000:04d}/missed-{turn}-{number}", os.urandom(4096)
        for file in Path("tree", path), Path(f"new{turn}", path):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)
    run("a", f"put new{turn} bench:tree")


def turn_about(pairs: list[tuple[float, float]], expected: int) -> int:
    """Times a full-sync and then rsync. Returns the bytes that the first exchanged."""
    quietly("sync")
    start = time.perf_counter()
    task = run("b", "peer sync a --wait")
    ours = time.perf_counter() - start
    if task["names"] != expected or run("b", "scope ls")["files"] != run("a", "scope ls")["files"]:
        sys.exit(f"the sync did not repair {expected} files: {task}")
    pairs.append((ours, seconds(lambda: quietly("rsync", "-a", "tree/", "mirror/"))))
    return int(task["exchange_bytes"])


def lag(number: int) -> float:
    """From the start of the commit that stores a file until the peer shows it."""
    Path("one").write_bytes(os.urandom(4096))
    name, peer = f"bench:lag/{number}", client("b")
    connection = http.client.HTTPConnection(peer["url"].removeprefix("http://"))
    run("a", f"put one {name}")
    while True:
        connection.request("GET", f"/v1/names?name={name}", headers={"authorization": f"Bearer {peer['token']}"})
        reply = connection.getresponse()
        reply.read()
        if reply.status == 200:
            shown = time.time()
            stored = run("a", f"events --name {name} --kind file_stored")["time"]
            return shown - datetime.fromisoformat(stored).timestamp()
        time.sleep(0.001)


def measure() -> None:
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda side: run(side, "site adopt tree bench:tree --wait"), "ab"))
    source = client("a")
    start = time.perf_counter()
    run("b", f"peer add a --url {source['url']} --token {source['token']} --scope bench --no-realtime --schedule none")
    run("b", "peer sync a --dry-run")
    print(f"both make their trees: {time.perf_counter() - start:.0f} s", flush=True)

    equal: list[tuple[float, float]] = []
    repair: list[tuple[float, float]] = []
    quietly("rsync", "-a", "tree/", "mirror/")
    for turn in range(ROUNDS):
        idle = turn_about(equal, 0)
        miss(turn)
        found = turn_about(repair, MISSED)
        print(f"{idle} bytes with no difference; {found / MISSED:.0f} bytes for each of {MISSED}", flush=True)
    show("nothing differs", equal, "rsync")
    show(f"{MISSED} missed", repair, "rsync")

    run("b", "peer set a --realtime")
    lags = sorted(1000 * lag(number) for number in range(LAG_SAMPLES))
    print(f"real-time lag: median {statistics.median(lags):.0f} ms, from {lags[0]:.0f} to {lags[-1]:.0f}")


def main() -> None:
    plant("tree", FILES)
    quietly("rsync", "-a", "tree/", "mirror/")
    with archive(sys.argv[1], "a", "--adopt", "tree=tree"), archive(sys.argv[1], "b", "--adopt", "tree=tree"):
        measure()


main()
