"""A PostgreSQL of the benchmark's own, with Debian's defaults but for 2 GB of buffers and 8 GB of log."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from processes import output


def psql(url: str, sql: str) -> str:
    return output("psql", url, "--tuples-only", "-v", "ON_ERROR_STOP=1", "-c", sql)


@contextmanager
def postgres() -> Iterator[Callable[[str], str]]:
    """Yields a function that makes a database, and returns its URL."""
    tools = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda it: int(it.parent.name))
    folder = Path("postgres").resolve()
    folder.mkdir()
    shutil.chown(folder, "postgres")
    server = f"postgres://postgres@{quote(str(folder), safe='')}"

    def run(tool: str, *arguments: str) -> None:
        output("runuser", "-u", "postgres", "--", str(tools / tool), "-D", f"{folder}/data", *arguments)

    def create(name: str) -> str:
        psql(f"{server}/postgres", f"CREATE DATABASE {name}")
        return f"{server}/{name}"

    run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
    options = f"-c listen_addresses= -c shared_buffers=2GB -c max_wal_size=8GB -k {folder}"
    run("pg_ctl", "-l", f"{folder}/log", "-o", options, "-w", "start")
    try:
        yield create
    finally:
        run("pg_ctl", "-m", "immediate", "stop")
