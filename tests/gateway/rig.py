"""One archive under `up` for all the tests, with a second gateway that speaks TLS."""

import atexit
import http.client
import itertools
import json
import os
import random
import shutil
import ssl
import subprocess
import tempfile
import time
import tomllib
import unittest
import urllib.parse
from contextlib import contextmanager
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

MIB = 1 << 20
ROOT = Path(tempfile.mkdtemp(prefix="tapestead-gateway-"))
TAPESTEAD = os.environ["TAPESTEAD"]
CA = str(ROOT / "authority.pem")
children = []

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


def daemon(role, name, text):
    (ROOT / f"{name}.toml").touch(0o600)
    (ROOT / f"{name}.toml").write_text(f"coordinator = '{CLIENT['url']}'\nlisten = '127.0.0.1:0'\nstate = '{name}-state'\n{text}")
    return start(role, "--config", f"{name}.toml")


def gateway(name, text=""):
    (token,) = tapestead(f"token add {name}-{next(serials)} --role gateway")
    return daemon("gateway", name, f"token = '{token['token']}'\n{text}")


def eventually(look):
    deadline = time.monotonic() + int(os.environ.get("PATIENCE", "180"))
    while not (found := look()):
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.05)
    return found


def certify(name, *more):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
    run("openssl", "req", "-x509", *key, "-days", "1", "-subj", f"/CN={name}", "-out", f"{name}.pem", *more)


serials = itertools.count()
start("up", "archive", "--listen", "127.0.0.1:0")
CLIENT = settings("client")
tapestead("mount-policy set default --archive-min-age 0s")
certify("authority", "-addext", "keyUsage=keyCertSign")
certify("server", "-CA", CA, "-CAkey", "authority.key", "-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost", "-addext", "basicConstraints=CA:FALSE")
HTTP = CLIENT["s3_url"]
HTTPS = gateway("secure", "certificate = 'server.pem'\nkey = 'server.key'\ndomain = 's3.test'")[1]
KEYS = (CLIENT["s3_access_key"], CLIENT["s3_secret_key"])


def s3(url=HTTP, keys=KEYS):
    config = Config(signature_version="s3v4", retries={"total_max_attempts": 1}, max_pool_connections=32)
    return boto3.client("s3", endpoint_url=url, aws_access_key_id=keys[0], aws_secret_access_key=keys[1], verify=CA, config=config)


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


def noise(size):
    return random.Random(next(serials)).randbytes(size)


def sites(name):
    return sorted(it["site"] for it in tapestead("where", name) if it["state"] == "good")


def flip(path, at):
    with open(path, "r+b") as file:
        file.seek(at)
        byte = file.read(1)
        file.seek(at)
        file.write(bytes([byte[0] ^ 1]))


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


class Case(unittest.TestCase):
    """Each test has a bucket and a folder of its own."""

    url = HTTP

    def setUp(self):
        self.bucket = f"bucket{next(serials)}"
        self.s3 = s3(self.url)
        self.s3.create_bucket(Bucket=self.bucket)
        self.addCleanup(self.s3.close)
        self.folder = ROOT / self.bucket
        self.folder.mkdir()

    def put(self, key, body, **more):
        return self.s3.put_object(Bucket=self.bucket, Key=key, Body=body, **more)

    def get(self, key, **more):
        return self.s3.get_object(Bucket=self.bucket, Key=key, **more)["Body"].read()

    def head(self, key, **more):
        return self.s3.head_object(Bucket=self.bucket, Key=key, **more)

    def keys(self):
        return [it["Key"] for it in self.s3.list_objects_v2(Bucket=self.bucket).get("Contents", [])]

    def until_cold(self, *keys):
        for key in keys:
            eventually(lambda key=key: self.head(key).get("StorageClass") == "GLACIER")

    def plant(self, large=0):
        """Returns a folder with awkward names."""
        tree = self.folder / "tree"
        (tree / "sub/deeper").mkdir(parents=True)
        sizes = {"a b+c%20&é.txt": 10, "sub/empty": 0, "sub/deeper/data": 300_000} | ({"large": large} if large else {})
        for name, size in sizes.items():
            (tree / name).write_bytes(noise(size))
        return tree

    @contextmanager
    def refused(self, code):
        with self.assertRaises(ClientError) as caught:
            yield
        self.assertEqual(caught.exception.response["Error"]["Code"], code)
