"""Daemons that move no bytes, for timing a coordinator alone."""

import hashlib
import http.client
import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

from processes import ADMIN, DAEMON

BATCH = 1000
PUT_THREADS = 4
# A coordinator closes a connection that is idle for twice as long.
IDLE_SECONDS = 5


def token_for(path: str) -> str:
    return DAEMON if path.startswith("daemon/") else ADMIN


class Api:
    def __init__(self, address: str) -> None:
        self.address, self.connection, self.used = address, http.client.HTTPConnection(address), 0.0

    def __call__(self, path: str, body: object = None, method: str = "POST") -> Any:
        if time.monotonic() - self.used > IDLE_SECONDS:
            self.connection.close()
        headers = {"authorization": f"Bearer {token_for(path)}", "content-type": "application/json"}
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        self.connection.request(method if data else "GET", f"/v1/{path}", data, headers)
        reply = self.connection.getresponse()
        text, self.used = reply.read(), time.monotonic()
        if reply.status != 200:
            sys.exit(f"{path}: {text.decode()}")
        return json.loads(text)

    def apply(self, **rule: object) -> Any:
        """Adds a rule, and waits until it has all its locks and jobs."""
        start, state = time.perf_counter(), self("rules", rule)
        while state["applying"]:
            time.sleep(max(0.005, (time.perf_counter() - start) / 100))
            state = self(f"rules/{state['id']}")
        return state


class Daemon:
    def __init__(self, api: Api, name: str, presence: object) -> None:
        hello = {"protocol": 1, "name": name, "url": f"http://{name}.invalid", "presence": presence}
        self.api, self.presence = api, presence
        self.session = api("daemon/hello", hello)["session"]

    def heartbeat(self, leases: Sequence[int] = ()) -> object:
        return {"session": self.session, "leases": leases, "leaving": False, "presence": self.presence}

    def beat(self) -> None:
        self.api("daemon/heartbeat", self.heartbeat())


class Agent(Daemon):
    """Of one site, with one volume."""

    def __init__(self, api: Api, site: str) -> None:
        self.site, self.volume = site, hashlib.sha256(site.encode()).hexdigest()[:32]
        super().__init__(api, site, {"volumes": [{"id": self.volume, "site": site, "free_bytes": 1 << 50}]})

    def request(self, wait_ms: int = 0) -> object:
        return {"session": self.session, "volume": self.volume, "wait_ms": wait_ms}

    def report(self, stored: Sequence[object], lease: int | None = None) -> object:
        empty = {key: [] for key in ("intact", "damaged", "deleted", "failed")}
        return {"volume": self.volume, "lease": lease, "stored": stored, **empty}

    def success(self, claim: Any) -> tuple[object, int]:
        """The report of a claim whose transfers all went well, and their number."""
        records = [file["record"] for pull in claim["pulls"] for file in pull["files"]]
        stored = [{"copy": it["copy"], "sha256": it["sha256"]} for it in records]
        return self.report(stored, claim["lease"]), len(stored)

    def uploads(self, dataset: str, files: int, size: int = 4096) -> Iterator[bytes]:
        stat = {"kind": "file", "mtime": "2020-01-01T00:00:00Z", "mode": 0o644, "size": size}
        for start in range(0, files, BATCH):
            batch = [{"name": f"{dataset}/{n:08}", **stat} for n in range(start, min(files, start + BATCH))]
            yield json.dumps({"dataset": dataset, "site": self.site, "files": batch}).encode()

    def register(self, uploads: Iterable[bytes]) -> None:
        """Announces and reports batches, as many at once as `put` does."""

        def store(upload: bytes) -> None:
            api = Api(self.api.address)
            with closing(api.connection):
                api("daemon/heartbeat", self.heartbeat())
                stored = [{"copy": it["copy"], "sha256": f"{it['copy']:064x}"} for it in api("uploads", upload)["verdicts"]]
                api("daemon/report", self.report(stored))

        with ThreadPoolExecutor(PUT_THREADS) as threads:
            list(threads.map(store, uploads))
