"""200 agents that move no bytes, each with all the open requests of a real one, against one and three coordinators."""

import asyncio
import json
import time
from collections import defaultdict
from contextlib import ExitStack
from typing import Any

from postgres import postgres
from processes import coordinator
from stand_ins import IDLE_SECONDS, Agent, Api, token_for
from turns import ROUNDS, figure, row, spread

AGENTS = 200
JOBS = 100_000
# 64 such files fill a batch.
FILE_BYTES = 1 << 20
WORKERS = 4
HEARTBEAT = 4
LONG_POLL_MS = 20_000


class Line:
    """One connection."""

    def __init__(self, address: str) -> None:
        self.port, self.used = int(address.rpartition(":")[2]), 0.0
        self.streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def __call__(self, path: str, body: object) -> Any:
        if not self.streams or time.monotonic() - self.used > IDLE_SECONDS:
            self.close()
            self.streams = await asyncio.open_connection("127.0.0.1", self.port)
        (reader, writer), data = self.streams, json.dumps(body).encode()
        head = f"POST /v1/{path} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {token_for(path)}\r\ncontent-length: {len(data)}"
        writer.write(f"{head}\r\n\r\n".encode() + data)
        reply = (await reader.readuntil(b"\r\n\r\n")).decode()
        text = await reader.readexactly(int(reply.split("content-length: ")[1].split()[0]))
        assert reply.startswith("HTTP/1.1 200"), (path, text)
        self.used = time.monotonic()
        return json.loads(text)

    def close(self) -> None:
        if self.streams:
            self.streams[1].close()


class Load:
    def __init__(self) -> None:
        self.done, self.finished = 0, asyncio.Event()
        self.waits: dict[str, list[float]] = defaultdict(list)
        self.lines: list[Line] = []

    def line(self, address: str) -> Line:
        self.lines.append(Line(address))
        return self.lines[-1]

    async def timed(self, line: Line, route: str, body: object) -> None:
        start = time.perf_counter()
        await line(f"daemon/{route}", body)
        self.waits[route].append(time.perf_counter() - start)

    async def beat(self, agent: Agent, line: Line, leases: set[int], offset: float) -> None:
        await asyncio.sleep(offset)
        while True:
            await self.timed(line, "heartbeat", agent.heartbeat(list(leases)))
            await asyncio.sleep(HEARTBEAT)

    async def work(self, agent: Agent, line: Line, leases: set[int]) -> None:
        while True:
            if claim := await line("daemon/claim", agent.request(LONG_POLL_MS)):
                report, jobs = agent.success(claim)
                leases.add(claim["lease"])
                await self.timed(line, "report", report)
                leases.remove(claim["lease"])
                self.done += jobs
                if self.done == JOBS:
                    self.finished.set()

    @staticmethod
    async def wait(agent: Agent, line: Line, route: str) -> None:
        while True:
            await line(f"daemon/{route}", agent.request(LONG_POLL_MS))

    async def run(self, source: Agent, agents: list[Agent], addresses: list[str]) -> float:
        """Returns the jobs done in a second."""
        work = [self.beat(source, self.line(addresses[0]), set(), 0)]
        for number, agent in enumerate(agents):
            address, leases = addresses[number % len(addresses)], set[int]()
            work.append(self.beat(agent, self.line(address), leases, HEARTBEAT * number / AGENTS))
            work += [self.work(agent, self.line(address), leases) for _ in range(WORKERS)]
            # The second `run` stands in for the request for notes.
            work += [self.wait(agent, self.line(address), route) for route in ("audit", "audit", "run", "run")]
        start = time.perf_counter()
        tasks = [asyncio.create_task(it) for it in [*work, self.finished.wait()]]
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()
        rate = JOBS / (time.perf_counter() - start)
        for task in tasks:
            task.cancel()
        for line in self.lines:
            line.close()
        return rate


def measure(database: str, count: int) -> tuple[float, dict[str, list[float]]]:
    with ExitStack() as stack:
        addresses = [stack.enter_context(coordinator(database))[0] for _ in range(count)]
        api = Api(addresses[0])
        source = Agent(api, "src")
        for number in range(AGENTS):
            source.register(source.uploads(f"bench:{number}", JOBS // AGENTS, FILE_BYTES))
        agents = [Agent(api, f"dst{number}") for number in range(AGENTS)]
        for number, agent in enumerate(agents):
            api("sites/" + agent.site, {"audit_seconds": 0}, "PATCH")
            api.apply(name=f"bench:{number}", copies=1, sites=agent.site)
        for agent in source, *agents:
            agent.beat()
        load = Load()
        rate = asyncio.run(load.run(source, agents, addresses))
        assert api("status")["rules"]["ok"] == AGENTS
        return rate, load.waits


def main() -> None:
    with postgres() as create:
        setups = [("SQLite", 1, lambda name: f"{name}.sqlite"), ("PostgreSQL", 1, create), ("PostgreSQL", 3, create)]
        rounds = [[measure(make(f"c{count}r{turn}"), count) for _, count, make in setups] for turn in range(ROUNDS)]
    row("Database", "Coordinators", "Jobs a second", "Report: median, 99th percentile", "Heartbeat: the same")
    for (kind, count, _), results in zip(setups, zip(*rounds, strict=True), strict=True):
        waits = (sorted(it for _, seen in results for it in seen[route]) for route in ("report", "heartbeat"))
        tails = (f"{figure(1000 * it[len(it) // 2])} ms, {figure(1000 * it[len(it) * 99 // 100])} ms" for it in waits)
        row(kind, count, spread([rate for rate, _ in results]), *tails)
