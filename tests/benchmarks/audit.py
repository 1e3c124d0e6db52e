"""Audits, in turns with `rclone hashsum sha256` on the same volume, with the kernel's caches dropped."""

import os
from pathlib import Path

from processes import RCLONE, Archive, archive, quietly
from sets import SETS, plant
from turns import Turns, take_turns


def measure(run: Archive, name: str) -> None:
    turns = Turns()

    def cold(side: str, *command: str) -> None:
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        # Loading a program is no part of the work, and rclone is the larger one.
        Path(command[0]).read_bytes()
        with turns.timing(side):
            quietly(*command)

    plant(name, *SETS[name])
    run(f"put {name} bench:{name}")
    take_turns(
        lambda _: cold("ours", *run.command(f"audit bench:{name} --wait")),
        lambda _: cold("rclone hashsum", *RCLONE, "hashsum", "sha256", f"archive/disk1/bench/{name}"),
    )
    turns.compare(f"Audit, {name} set", "ours", "rclone hashsum")


def main() -> None:
    with archive("archive", "--disks 1") as run:
        for name in "large", "small":
            measure(run, name)
