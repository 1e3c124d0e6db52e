"""Times the scheduler on real coordinators, with 10,000 and with 1,000,000 files queued for tape.

It stands in for an agent and a drive daemon, so no bytes move. The two coordinators take turns.
"""

import statistics
import sys
import time
from collections import defaultdict
from typing import Any

from processes import coordinator
from stand_ins import Agent, Api, Daemon
from turns import figure, row

ROUNDS = 30
SLOTS = [
    {"kind": "slot", "address": n, "full": True, "barcode": f"BEN{n:03d}L9"} for n in range(500)
]
DRIVES = [{"name": n, "model": "", "features": {"present": [], "absent": []}} for n in "ab"]
LOADER = {"kind": "changer", "elements": SLOTS}
LIBRARY = {"site": "tape", "pool": "default", "drives": DRIVES, "loader": LOADER}


class Archive:
    def __init__(self, address: str, files: int) -> None:
        self.api = api = Api(address)
        self.times: dict[str, list[float]] = defaultdict(list)
        self.agent = Agent(api, "src")
        self.agent.register(self.agent.uploads("bench:ds", files))
        self.library = Daemon(api, "tape", {"volumes": [], "library": LIBRARY})
        api("labels", {"barcodes": ["BEN000L9"], "pool": "default"})
        mount = api("daemon/mount", self.empty("a"))["mount"]
        flushed = {"end": {"file": 1, "block": 3}, "room_bytes": 1 << 44, "measured": True}
        nothing: dict[str, Any] = {"bundles": [], "intact": [], "damaged": [], "failed": []}
        api("daemon/mount/report", {"mount": mount, "flushed": flushed, **nothing})
        self.end(mount)
        rule = api("rules", {"name": "bench:ds", "copies": 1, "sites": "tape"})
        while api(f"rules/{rule['id']}")["applying"]:
            self.beat()
            time.sleep(0.5)
        if api("queues")["items"][0]["files"] != files:
            sys.exit("not every file is queued")

    def beat(self) -> None:
        self.agent.beat()
        self.library.beat()

    def empty(self, drive: str) -> dict[str, object]:
        return {"session": self.library.session, "drive": drive, "wait_ms": 0}

    def end(self, mount: int) -> None:
        ending = {"mount": mount, "ending": "done", "statistics": {}, "notices": []}
        self.api("daemon/mount/end", ending)

    def timed(self, what: str, path: str, body: object = None) -> Any:
        start = time.perf_counter()
        reply = self.api(path, body)
        self.times[what].append(time.perf_counter() - start)
        return reply

    def round(self) -> None:
        self.beat()
        self.timed("forecast", "queues")
        mount = self.timed("decision to mount", "daemon/mount", self.empty("a"))["mount"]
        if self.timed("decision not to", "daemon/mount", self.empty("b")) is not None:
            sys.exit("two drives got the one tape")
        claim = {"mount": mount, "room_bytes": 1 << 44, "wait_ms": 0}
        self.timed("claim of 1,000 jobs", "daemon/mount/claim", claim)
        self.end(mount)


def main() -> None:
    with coordinator("large.sqlite") as (first, _), coordinator("small.sqlite") as (second, _):
        large, small = Archive(first, 1_000_000), Archive(second, 10_000)
        for _ in range(ROUNDS):
            small.round()
            large.round()
    row(f"Median of {ROUNDS}", "10,000 files queued", "1,000,000", "Ratio")
    for what in small.times:
        few, many = (1000 * statistics.median(it.times[what]) for it in (small, large))
        row(what, f"{figure(few)} ms", f"{figure(many)} ms", figure(many / few))
