"""What the suites in Python share: a folder, the binary, and its daemons."""

import atexit
import http.client
import itertools
import json
import os
import shutil
import ssl
import subprocess
import tempfile
import time
import tomllib
import urllib.parse
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(tempfile.mkdtemp(prefix="tapestead-test-"))
TAPESTEAD = os.environ["TAPESTEAD"]
CA = str(ROOT / "authority.pem")
# Only a bound on a test that has gone wrong.
PATIENCE = int(os.environ.get("PATIENCE", "180"))
children = []
serials = itertools.count()
(ROOT / "log").touch()

# No client is to find a proxy, another endpoint or the user's own keys.
for name in list(os.environ):
    if name.startswith("AWS_") or name.lower().endswith("_proxy"):
        del os.environ[name]
os.environ.update(HOME=str(ROOT), AWS_EC2_METADATA_DISABLED="true", AWS_DEFAULT_REGION="us-east-1")
os.environ.update(TAPESTEAD_CONFIG=str(ROOT / "archive/client.toml"))


@atexit.register
def clean_up():
    for child in reversed(children):
        child.terminate()
        child.wait()
    log = (ROOT / "log").read_text()
    shutil.rmtree(ROOT)
    if "panicked" in log:
        print(log, flush=True)
        os._exit(1)


def run(*command, status=0, **environment):
    result = subprocess.run(
        [str(it) for it in command], cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, timeout=240, check=False
    )
    assert status in (None, result.returncode), f"{command}: {result.returncode}\n{result.stdout}\n{result.stderr}"
    return result.stdout if status == 0 else result.stdout + result.stderr


def tapestead(line, *more):
    return [json.loads(it) for it in run(TAPESTEAD, *line.split(), *more, "--json", "--yes").splitlines()]


def start(*arguments):
    """Returns the process, and what follows its `ready`."""
    with open(ROOT / "log", "a") as log:
        child = subprocess.Popen([TAPESTEAD, *arguments], cwd=ROOT, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, text=True)
    children.append(child)
    with child.stdout:
        line = child.stdout.readline()
    assert line.startswith("ready"), (ROOT / "log").read_text()
    return child, line.removeprefix("ready").strip()


def settings(name):
    return tomllib.loads((ROOT / f"archive/{name}.toml").read_text())


def eventually(look):
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.05)
    return found


def request(method, url, body=None, headers=None):
    """Returns the status, the headers and the body."""
    parts = urllib.parse.urlsplit(url)
    if parts.scheme == "https":
        connection = http.client.HTTPSConnection(parts.netloc, timeout=120, context=ssl.create_default_context(cafile=CA))
    else:
        connection = http.client.HTTPConnection(parts.netloc, timeout=120)
    try:
        connection.request(method, url.split(parts.netloc, 1)[1], body, headers or {})
        reply = connection.getresponse()
        return reply.status, reply.headers, reply.read()
    finally:
        connection.close()


@contextmanager
def tape_held():
    """For a recall that begins meanwhile: its drive waits at its first block."""
    script, held = ROOT / "archive/tapes/faults.toml", ROOT / "archive/tapes/held"

    def write(text):
        (ROOT / "faults").write_text(f"# {next(serials)}\n{text}")
        (ROOT / "faults").rename(script)

    write("[[fault]]\nopcodes = [0x08]\neffect = 'hold'")
    try:
        yield
        eventually(held.exists)
    finally:
        write("")
        held.unlink(missing_ok=True)
