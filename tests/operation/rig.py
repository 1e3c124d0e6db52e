"""One archive under `up`, and the package, each made when it is first needed."""

import functools
from pathlib import Path

from harness import ROOT, TAPESTEAD, run, settings, start

CHECKOUT = Path(__file__).resolve().parents[2]


@functools.cache
def archive():
    """Returns its address and the admin's token."""
    start("up", "archive", "--listen", "127.0.0.1:0", "--drives", "2", "--tapes", "10", "--tape-size", "64MiB")
    return settings("client")["url"], settings("client")["token"]


@functools.cache
def package():
    return Path(run(CHECKOUT / "packaging/build-deb", ROOT, TAPESTEAD, DPKG_DEB_COMPRESSOR_TYPE="gzip", DPKG_DEB_COMPRESSOR_LEVEL="1").strip())


def plant(folder, files):
    for name, content in files.items():
        (ROOT / folder / name).parent.mkdir(parents=True, exist_ok=True)
        (ROOT / folder / name).write_bytes(content)
    return ROOT / folder
