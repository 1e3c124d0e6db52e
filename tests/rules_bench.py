"""Times one two-copy rule on a real coordinator, until it has all its locks and jobs.

Usage: python rules_bench.py TAPESTEAD FILES

It stands in for an agent to register FILES files at one site, and the rule's two sites have no
daemon, so no bytes move. Meanwhile a second client reads and writes. Prints one JSON line.
"""

import http.client
import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

BATCH = 1000
ADMIN, DAEMON = "admin-token-of-a-benchmark", "daemon-token-of-a-benchmark"
VOLUME = "01" * 16
PRESENCE = {"volumes": [{"id": VOLUME, "site": "src", "free_bytes": 1 << 50}]}


class Api:
    def __init__(self, address: str) -> None:
        self.connection = http.client.HTTPConnection(address)

    def __call__(self, path: str, body: object = None) -> Any:
        token = DAEMON if path.startswith("daemon/") else ADMIN
        headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
        method, data = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        self.connection.request(method, f"/v1/{path}", data, headers)
        reply = self.connection.getresponse()
        text = reply.read()
        if reply.status != 200:
            sys.exit(f"{path}: {text.decode()}")
        return json.loads(text)


def register(api: Api, files: int) -> None:
    hello = {"protocol": 1, "name": "src", "url": "http://src.invalid", "presence": PRESENCE}
    beat = {"session": api("daemon/hello", hello)["session"], "leases": [], "leaving": False}
    stat = {"kind": "file", "mtime": "2020-01-01T00:00:00Z", "mode": 0o644}
    for start in range(0, files, BATCH):
        numbers = range(start, min(files, start + BATCH))
        batch = [{"name": f"bench:file.{n:08d}", "size": 1000 + n, **stat} for n in numbers]
        verdicts = api("uploads", {"dataset": "bench:ds", "files": batch})["verdicts"]
        stored = [{"copy": it["copy"], "sha256": f"{it['copy']:064x}"} for it in verdicts]
        empty = {"intact": [], "damaged": [], "deleted": [], "failed": []}
        api("daemon/report", {"volume": VOLUME, "stored": stored, **empty})
        api("daemon/heartbeat", {**beat, "presence": PRESENCE})


def bystander(api: Api, over: threading.Event, waits: list[float]) -> None:
    while not over.wait(0.1):
        start = time.perf_counter()
        api("name?name=bench:file.00000000")
        api("collections", {"name": f"other:{len(waits)}", "kind": "dataset"})
        waits.append(time.perf_counter() - start)


def measure(address: str, files: int) -> dict[str, float]:
    api, over = Api(address), threading.Event()
    register(api, files)
    for name in ("dst1", "dst2"):
        api("sites", {"name": name})
    waits: list[float] = []
    other = threading.Thread(target=bystander, args=(Api(address), over, waits), daemon=True)
    other.start()

    start = time.perf_counter()
    rule = api("rules", {"name": "bench:ds", "copies": 2, "sites": "dst1|dst2"})
    accepted = time.perf_counter() - start
    while rule["applying"]:
        time.sleep(max(0.005, (time.perf_counter() - start) / 100))
        rule = api(f"rules/{rule['id']}")
    applied = time.perf_counter() - start
    over.set()
    other.join()

    locks, jobs = sum(at["replicating"] for at in rule["locks"]), api("status")["jobs"]["queued"]
    if (locks, jobs) != (2 * files, 2 * files):
        sys.exit(f"{locks} locks and {jobs} jobs for {files} files")
    return {
        "files": files,
        "accepted_s": round(accepted, 3),
        "add_rule_s": round(applied, 3),
        "slowest_other_s": round(max(waits, default=0), 3),
    }


def main(tapestead: str, files: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "coordinator.toml")
        config.write_text(
            'listen = "127.0.0.1:0"\ndatabase = "catalogue.sqlite"\n'
            f'admin_token = "{ADMIN}"\ndaemon_token = "{DAEMON}"\n'
        )
        command = [tapestead, "coordinator", "--config", str(config)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as coordinator:
            try:
                result = measure(coordinator.stdout.readline().split()[1], files)
                status = Path(f"/proc/{coordinator.pid}/status").read_text()
                result["peak_rss_mib"] = int(status.split("VmHWM:")[1].split()[0]) // 1024
            finally:
                coordinator.terminate()
    print(json.dumps(result))


if __name__ == "__main__":
    if len(sys.argv) != 3 or not sys.argv[2].isdigit():
        sys.exit(__doc__)
    main(sys.argv[1], int(sys.argv[2]))
