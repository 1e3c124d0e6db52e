"""Writing to a drive that discards its data: as fast as the model of LTO-9 lets it, and with no pacing."""

import os
import shutil
import time

from library import let_go, library
from processes import Archive, peak_mib, quietly
from sets import plant, warm
from turns import ROUNDS, Turns, row, spread, take_turns

NATIVE = 400e6
DISCARDING = "drives.discards = true"
# The number of files, their size, and how many of them differ.
LOADS = {"large": (60, 512 << 20, 4), "medium": (122_100, 256 << 10, 8192), "32KiB": (500_000, 32 << 10, 50_000)}
UNPACED = (16, 512 << 20, 4)


def write_all(run: Archive, pause: float) -> None:
    let_go(run)
    while run("rule ls")["state"] != "ok":
        time.sleep(pause)


def modelled(name: str, count: int, size: int, distinct: int) -> None:
    plant(name, count, size, distinct)
    seconds, stops, peak = [], 0, 0
    with library(name, "18TB") as tapes:
        tapes.keep()
        for _ in range(ROUNDS):
            tapes.put_back()
            warm(name)
            os.sync()
            with tapes.running(DISCARDING, "simulated") as run:
                write_all(run, 1)
                peak = max(peak, peak_mib(run.daemons()["drive"]))
            mount = tapes.last_mount()
            assert mount["bytes"] > count * size, "one mount has written it all"
            seconds.append(mount["writing_seconds"])
            stops += mount["stops"]
    shutil.rmtree(name)
    shares, rates = [100 * count * size / it / NATIVE for it in seconds], [count / it for it in seconds]
    work = f"Modelled LTO-9, {count:,} {name} files, {count * size / 1e9:.1f} GB"
    row(work, spread(shares, "% of native"), spread(rates, " files/s"), f"{stops} stops", f"drive daemon {peak} MiB")


def unpaced() -> None:
    plant("unpaced", *UNPACED)
    turns, peer = Turns(), "tar, mbuffer and openssl"

    def pipe(_: int) -> None:
        warm("unpaced")
        with turns.timing(peer):
            line = "tar -b 512 --hard-dereference -cf - unpaced | mbuffer -q -s 256k -m 64M | openssl dgst -sha256"
            quietly("bash", "-o", "pipefail", "-c", line)

    def ours(_: int) -> None:
        tapes.put_back()
        warm("unpaced")
        with tapes.running(DISCARDING) as run, turns.timing("ours"):
            write_all(run, 0.1)

    with library("unpaced", "18TB") as tapes:
        tapes.keep()
        take_turns(ours, pipe)
    shutil.rmtree("unpaced")
    turns.compare("The tape path with no pacing, 8 GiB", "ours", peer)


def main() -> None:
    unpaced()
    for name in os.environ.get("LOADS", " ".join(LOADS)).split():
        modelled(name, *LOADS[name])
