"""For benchmarks: archives, a stand-in for an agent that registers files, and timing in turns."""

import http.client
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

BATCH = 1000
ADMIN, DAEMON = "admin-token-of-a-benchmark", "daemon-token-of-a-benchmark"
VOLUME = "01" * 16
PRESENCE = {"volumes": [{"id": VOLUME, "site": "src", "free_bytes": 1 << 50}]}


class Api:
    def __init__(self, address: str) -> None:
        self.connection = http.client.HTTPConnection(address)

    def __call__(self, path: str, body: object = None, method: str = "POST") -> Any:
        token = DAEMON if path.startswith("daemon/") else ADMIN
        headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
        method, data = ("GET", None) if body is None else (method, json.dumps(body).encode())
        self.connection.request(method, f"/v1/{path}", data, headers)
        reply = self.connection.getresponse()
        text = reply.read()
        if reply.status != 200:
            sys.exit(f"{path}: {text.decode()}")
        return json.loads(text)


class Daemon:
    def __init__(self, api: Api, name: str, presence: object) -> None:
        hello = {"protocol": 1, "name": name, "url": f"http://{name}.invalid", "presence": presence}
        self.api, self.presence = api, presence
        self.session = api("daemon/hello", hello)["session"]

    def beat(self) -> None:
        state = {"leases": [], "leaving": False, "presence": self.presence}
        self.api("daemon/heartbeat", {"session": self.session, **state})


def register(api: Api, files: int) -> Daemon:
    """Makes the dataset bench:ds, with its files at the site src."""
    agent = Daemon(api, "src", PRESENCE)
    stat = {"kind": "file", "mtime": "2020-01-01T00:00:00Z", "mode": 0o644}
    for start in range(0, files, BATCH):
        numbers = range(start, min(files, start + BATCH))
        batch = [{"name": f"bench:file.{n:08d}", "size": 1000 + n, **stat} for n in numbers]
        verdicts = api("uploads", {"dataset": "bench:ds", "files": batch})["verdicts"]
        stored = [{"copy": it["copy"], "sha256": f"{it['copy']:064x}"} for it in verdicts]
        empty = {"intact": [], "damaged": [], "deleted": [], "failed": []}
        api("daemon/report", {"volume": VOLUME, "stored": stored, **empty})
        agent.beat()
    return agent


@contextmanager
def coordinator(tapestead: str) -> Iterator[tuple[str, int]]:
    """Yields its address and its process id."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "coordinator.toml")
        config.write_text(
            'listen = "127.0.0.1:0"\ndatabase = "catalogue.sqlite"\n'
            f'admin_token = "{ADMIN}"\ndaemon_token = "{DAEMON}"\n'
        )
        command = [tapestead, "coordinator", "--config", str(config)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout is not None
                yield process.stdout.readline().split()[1], process.pid
            finally:
                process.terminate()


@contextmanager
def archive(tapestead: str, folder: str, *options: str) -> Iterator[int]:
    """Yields the process id of its `up`."""
    command = [tapestead, "up", folder, "--listen", "127.0.0.1:0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as up:
        try:
            assert up.stdout is not None
            up.stdout.readline()
            yield up.pid
        finally:
            up.terminate()


def plant(root: str, files: int) -> None:
    for start in range(0, files, 1000):
        folder = Path(root, f"{start // 1000:04d}")
        folder.mkdir(parents=True)
        for number in range(min(1000, files - start)):
            open(f"{folder}/file-{number:03d}", "x").close()


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def quietly(*command: str) -> None:
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def show(what: str, pairs: list[tuple[float, float]], peer: str) -> None:
    ours, theirs = (statistics.median(side) for side in zip(*pairs, strict=True))
    ratios = sorted(a / b for a, b in pairs)
    print(f"{what}: {ours:.3f} s; {peer}: {theirs:.3f} s; ratios", *(f"{it:.2f}" for it in ratios), flush=True)
