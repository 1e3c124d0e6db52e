"""Archives, lone daemons, and the servers of peers."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TAPESTEAD = os.environ["TAPESTEAD"]
RCLONE = [os.environ["RCLONE"], "--config", "", "--quiet"]
ADMIN, DAEMON = "admin-token-of-a-benchmark", "daemon-token-of-a-benchmark"


def output(*command: str, status: int = 0) -> str:
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != status:
        sys.exit(f"{' '.join(command)}: status {result.returncode}\n{result.stderr[-2000:]}")
    return result.stdout


def quietly(*command: str) -> None:
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def free_port() -> int:
    """For a server that cannot say which it has picked."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def running(*command: str) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def serving(port: int, *command: str) -> Iterator[None]:
    with running(*command) as process:
        while process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        yield


def until_ready(process: "subprocess.Popen[str]") -> str:
    """Returns the rest of its line."""
    assert process.stdout is not None
    line = process.stdout.readline()
    if not line.startswith("ready"):
        sys.exit(f"{process.args} did not start")
    return line.removeprefix("ready").strip()


def peak_mib(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Client:
    def __init__(self, config: str) -> None:
        self.config = config
        self.settings = tomllib.loads(Path(config).read_text())

    def command(self, line: str) -> list[str]:
        return [TAPESTEAD, *line.split(), "--json", "--config", self.config]

    def __call__(self, line: str, status: int = 0) -> Any:
        """The last line that a command prints."""
        lines = output(*self.command(line), status=status).splitlines()
        return json.loads(lines[-1]) if lines else None

    def peak_mib(self, line: str) -> int:
        with tempfile.NamedTemporaryFile("r") as report:
            output("time", "-f", "%M", "-o", report.name, *self.command(line))
            return int(report.read()) // 1024


class Archive(Client):
    def __init__(self, folder: str, pid: int) -> None:
        super().__init__(f"{folder}/client.toml")
        self.pid = pid

    def daemons(self) -> dict[str, int]:
        """By the names of their configurations."""
        tasks = Path(f"/proc/{self.pid}/task").glob("*/children")
        children = [int(child) for task in tasks for child in task.read_text().split()]
        return {Path(Path(f"/proc/{it}/cmdline").read_text().split("\0")[-2]).stem: it for it in children}


@contextmanager
def archive(folder: str, options: str = "") -> Iterator[Archive]:
    with running(TAPESTEAD, "up", folder, "--listen", "127.0.0.1:0", *options.split()) as up:
        until_ready(up)
        yield Archive(folder, up.pid)


def write_private(path: str, text: str) -> None:
    Path(path).touch(0o600)
    Path(path).write_text(text)


@contextmanager
def daemon(role: str, name: str, config: str) -> Iterator[tuple[str, int]]:
    """Yields what follows its `ready`, and its process id."""
    write_private(f"{name}.toml", config)
    with running(TAPESTEAD, role, "--config", f"{name}.toml") as process:
        yield until_ready(process), process.pid


@contextmanager
def coordinator(database: str) -> Iterator[tuple[str, int]]:
    """Yields its address and its process id."""
    config = f'listen = "127.0.0.1:0"\ndatabase = "{database}"\nadmin_token = "{ADMIN}"\ndaemon_token = "{DAEMON}"\n'
    with daemon("coordinator", "coordinator", config) as started:
        yield started
