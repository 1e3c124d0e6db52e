"""put, replicate and get, in turns with cp, rsync from its daemon, and rclone from its WebDAV server."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from processes import RCLONE, archive, free_port, output, serving
from sets import SETS, plant, warm
from turns import Turns, take_turns


def measure(name: str, rsync: str, webdav: str) -> None:
    turns = Turns()

    def clear(folder: str) -> None:
        # ext4 passes over inodes that were freed lately, which would slow whoever comes next.
        if name != "small":
            shutil.rmtree(folder)

    def ours(turn: int) -> None:
        warm(name)
        with archive(f"archive-{name}{turn}") as run:
            with turns.synced("put"):
                run(f"put {name} bench:set --site disk1")
            # Every side reads its source from the page cache.
            warm(f"archive-{name}{turn}/disk1")
            with turns.synced("Replicate"):
                run("rule add bench:set --copies 2 --sites media=disk --wait")
            warm(f"archive-{name}{turn}/disk1")
            with turns.synced("get"):
                run(f"get bench:set get-{name}{turn} --site disk1")
            if name == "small":
                with turns.timing("put again"):
                    run(f"put {name} bench:set")
                with turns.timing("rsync with nothing to do"):
                    output("rsync", "-a", rsync, f"get-{name}{turn}")
        if turn == 0:
            output("diff", "-r", name, f"archive-{name}0/disk2/bench/set")
        clear(f"archive-{name}{turn}")
        clear(f"get-{name}{turn}")

    def peer(side: str, *command: str) -> Callable[[int], None]:
        def copy(turn: int) -> None:
            warm(name)
            with turns.synced(side):
                output(*command, f"{side} {name}{turn}")
            clear(f"{side} {name}{turn}")

        return copy

    peers = {
        "cp -r": ["cp", "-r", name],
        "rsync": ["rsync", "-a", rsync],
        "rsync --fsync": ["rsync", "-a", "--fsync", rsync],
        "rclone": [*RCLONE, "copy", "--transfers", "8", "--webdav-pacer-min-sleep", "0", webdav],
    }
    take_turns(ours, *(peer(side, *command) for side, command in peers.items()))
    for work in "Replicate", "put", "get":
        for side in peers:
            turns.compare(f"{work}, {name} set", work, side)
    if name == "small":
        turns.compare("put again, small set", "put again", "rsync with nothing to do")


def main() -> None:
    rsync, webdav = free_port(), free_port()
    Path("rsyncd.conf").write_text(f"use chroot = no\nuid = {os.getuid()}\nlog file = /dev/null\n[sets]\npath = {Path.cwd()}\n")
    for name in os.environ.get("SETS", " ".join(SETS)).split():
        plant(name, *SETS[name])
        with (
            serving(rsync, "rsync", "--daemon", "--no-detach", "--address=127.0.0.1", f"--port={rsync}", "--config=rsyncd.conf"),
            serving(webdav, *RCLONE, "serve", "webdav", "--addr", f"127.0.0.1:{webdav}", name),
        ):
            measure(name, f"rsync://127.0.0.1:{rsync}/sets/{name}/", f":webdav,url='http://127.0.0.1:{webdav}':")
        shutil.rmtree(name)
