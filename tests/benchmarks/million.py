"""An archive of a million empty files: memory, idling, and then reconciliation and peers on the same one."""

import os
import time

import peers
import reconcile
from processes import Archive, archive, cpu_seconds, peak_mib
from sets import plant
from turns import Turns, figure, row

FILES = int(os.environ.get("FILES", "1000000"))
IDLE_SECONDS = 60


def idle(run: Archive) -> None:
    processes = [run.pid, *run.daemons().values()]
    before = sum(map(cpu_seconds, processes))
    time.sleep(IDLE_SECONDS)
    share = (sum(map(cpu_seconds, processes)) - before) / IDLE_SECONDS
    row("Idle, with its rolling audit", f"{figure(100 * share)}% of a core")


def main() -> None:
    plant("tree", FILES, 0)
    turns = Turns()
    with archive("a") as run:
        with turns.timing("put"):
            client = run.peak_mib("put tree bench:tree --site disk1")
        with turns.timing("replicate"):
            run("rule add bench:tree --copies 2 --sites media=disk --wait")
        row(f"{FILES:,} files", f"put {turns.median('put')}", f"replicate {turns.median('replicate')}")
        reconcile.measure(run)
        peaks = {name: peak_mib(pid) for name, pid in run.daemons().items()} | {"put": client}
        row("Peak memory", *(f"{name} {peak} MiB" for name, peak in peaks.items()))
        idle(run)
        peers.measure(run, FILES)
