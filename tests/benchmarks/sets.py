"""The sets of files."""

import os
import random
from pathlib import Path

SETS = {"large": (4, 512 << 20), "medium": (8192, 256 << 10), "small": (50_000, 4 << 10)}
FILES_PER_FOLDER = 500
CHUNK = 16 << 20


def place(root: str, number: int) -> Path:
    path = Path(root, f"d{number // FILES_PER_FOLDER:04}", f"f{number:07}.dat")
    if number % FILES_PER_FOLDER == 0:
        path.parent.mkdir(parents=True)
    return path


def plant(root: str, count: int, size: int, distinct: int | None = None) -> None:
    """Bytes that do not compress. The files past `distinct` are hard links to those before."""
    dice, originals = random.Random(1), list[Path]()
    for number in range(count):
        path = place(root, number)
        if distinct and number >= distinct:
            os.link(originals[number % distinct], path)
            continue
        originals += [path] if distinct else []
        with path.open("wb") as out:
            for start in range(0, size, CHUNK):
                out.write(dice.randbytes(min(CHUNK, size - start)))


def warm(root: str) -> None:
    """Reads a tree into the page cache."""
    seen, buffer = set(), bytearray(1 << 20)
    for folder, _, names in os.walk(root):
        for name in names:
            inode = os.stat(f"{folder}/{name}").st_ino
            if inode not in seen:
                seen.add(inode)
                with open(f"{folder}/{name}", "rb", buffering=0) as file:
                    while file.readinto(buffer):
                        pass
