"""An archive whose one drive waits with a full queue, and can be put back to that instant."""

import json
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from processes import Archive, archive, quietly


class Library:
    """Its tapes are in memory, so that their files take no share of the disk."""

    def __init__(self, name: str, memory: str) -> None:
        self.folder, self.tapes = Path(f"{name}-archive"), Path(memory, "tapes")

    def move_tapes(self) -> None:
        shutil.move(self.folder / "tapes", self.tapes)
        (self.folder / "tapes").symlink_to(self.tapes)

    @contextmanager
    def running(self, faults: str = "", timing: str = "off") -> Iterator[Archive]:
        (self.tapes / "faults.toml").write_text(faults)
        with archive(str(self.folder), f"--timing {timing}") as run:
            yield run

    def keep(self) -> None:
        for folder in self.folder, self.tapes:
            quietly("cp", "-a", str(folder), f"{folder}-kept")

    def put_back(self) -> None:
        for folder in self.folder, self.tapes:
            shutil.rmtree(folder)
            quietly("cp", "-a", f"{folder}-kept", str(folder))

    def last_mount(self) -> Any:
        return json.loads((self.tapes / "timing.jsonl").read_text().splitlines()[-1])


def queue_up(run: Archive, rule: str) -> None:
    run(f"drive down {drive(run)}")
    added = run(f"rule add {rule}")["id"]
    while run(f"rule show {added}")["applying"]:
        time.sleep(0.2)


def drive(run: Archive) -> str:
    return str(run("drive ls")["name"])


def let_go(run: Archive) -> None:
    run(f"drive up {drive(run)}")


@contextmanager
def library(tree: str, tape_size: str) -> Iterator[Library]:
    """The tree is adopted as bench:set, and queued for tape."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        it = Library(tree, folder)
        options = f"--disks 1 --drives 1 --tapes 1 --tape-size {tape_size} --adopt tree={tree}"
        with archive(str(it.folder), options):
            pass
        it.move_tapes()
        with it.running() as run:
            run("site adopt tree bench:set --wait")
            queue_up(run, "bench:set --copies 1 --sites tape")
        yield it
