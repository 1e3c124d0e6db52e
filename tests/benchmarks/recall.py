"""Recalling 1,000 small files that lie all over a modelled tape, on a drive that recommends no order."""

import os
import random
from pathlib import Path

from library import let_go, library, queue_up
from tape import write_all
from turns import Turns, take_turns

FILES = 1000
# Between two files lie more zeros than a drive would read through. A virtual tape keeps them as holes.
GAPS = range(17 << 20, 25 << 20, 1 << 20)
# A drive that does not tell where its wraps end either is read in ascending position.
DRIVES = {"ours": "drives.no_access_order = true", "ascending position": "drives.unknown_opcodes = [0xA3, 0xA4]"}


def main() -> None:
    dice, size = random.Random(1), 0
    Path("tree").mkdir()
    for gap in GAPS:
        with open(f"gap{gap}", "wb") as file:
            file.truncate(gap)
    for number in range(FILES):
        gap = dice.choice(GAPS)
        Path(f"tree/{number:04}-file").write_bytes(dice.randbytes(4096))
        os.link(f"gap{gap}", f"tree/{number:04}-gap")
        size += gap + (1 << 20)
    turns = Turns()

    def recall(side: str) -> None:
        tapes.put_back()
        with tapes.running(DRIVES[side], "simulated") as run:
            let_go(run)
            run("wait")
        mount = tapes.last_mount()
        assert mount["locates"] >= FILES - 1, "one mount has read it all"
        turns.seconds[side].append(mount["seconds"])

    with library("tree", str(size)) as tapes:
        with tapes.running() as run:
            write_all(run, 1)
        with tapes.running() as run:
            run("dataset add bench:wanted")
            run("attach bench:wanted " + " ".join(f"bench:set/{number:04}-file" for number in range(FILES)))
            queue_up(run, "bench:wanted --copies 1 --sites disk1 --sources tape")
        tapes.keep()
        take_turns(*(lambda _, side=side: recall(side) for side in DRIVES))
    turns.compare("Modelled recall of 1,000 scattered files", "ours", "ascending position")
