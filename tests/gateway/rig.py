"""One archive under `up` for all the tests, with a second gateway that speaks TLS."""

import random
import unittest
from contextlib import contextmanager

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError
from harness import CA, ROOT, eventually, run, serials, settings, start, tapestead

MIB = 1 << 20


def daemon(role, name, text):
    (ROOT / f"{name}.toml").touch(0o600)
    (ROOT / f"{name}.toml").write_text(f"coordinator = '{CLIENT['url']}'\nlisten = '127.0.0.1:0'\nstate = '{name}-state'\n{text}")
    return start(role, "--config", f"{name}.toml")


def gateway(name, text=""):
    (token,) = tapestead(f"token add {name}-{next(serials)} --role gateway")
    return daemon("gateway", name, f"token = '{token['token']}'\n{text}")


def certify(name, *more):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
    run("openssl", "req", "-x509", *key, "-days", "1", "-subj", f"/CN={name}", "-out", f"{name}.pem", *more)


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
