"""The programs that people have: the AWS CLI, rclone, restic and gfal2."""

import json
import os
import shutil
import zlib

from harness import CA, ROOT, eventually, run, tapestead
from rig import CLIENT, HTTPS, KEYS, MIB, Case, sites

CREDENTIALS = {"AWS_ACCESS_KEY_ID": KEYS[0], "AWS_SECRET_ACCESS_KEY": KEYS[1]}


class Aws(Case):
    """Debian's, which sends Content-MD5."""

    program = "/usr/bin/aws"

    def aws(self, *arguments, status=0):
        return run(self.program, "--endpoint-url", self.url, "--ca-bundle", CA, *arguments, status=status, **CREDENTIALS)

    def test_sync_both_ways_in_parts_and_a_restore(self):
        tree, remote = self.plant(large=9 * MIB), f"s3://{self.bucket}/tree"
        # It compares times to the second.
        for file in tree.rglob("*"):
            os.utime(file, (1e9, 1e9))
        self.aws("s3", "sync", tree, remote, "--storage-class", "GLACIER")
        self.assertEqual(self.aws("s3", "sync", tree, remote), "")
        keys = [it for it in self.keys() if not it.endswith("empty")]
        self.until_cold(*keys)
        self.assertTrue(self.head("tree/large")["ETag"].endswith('-2"'))
        self.assertIn("GLACIER", self.aws("s3", "sync", remote, self.folder / "back", status=2))
        self.aws("s3api", "restore-object", "--bucket", self.bucket, "--key", keys.pop(), "--restore-request", "Days=1")
        for key in keys:
            self.s3.restore_object(Bucket=self.bucket, Key=key, RestoreRequest={"Days": 1})
        tapestead("wait")
        self.aws("s3", "sync", remote, self.folder / "back", "--force-glacier-transfer")
        run("diff", "-r", tree, self.folder / "back")
        self.aws("s3", "rb", "--force", f"s3://{self.bucket}")


class NewAwsOverTls(Aws):
    """It sends CRCs in trailers."""

    url, program = HTTPS, os.environ["NEW_AWS"]


class Rclone(Case):
    def rclone(self, *arguments):
        options = ["--config=", "--ca-cert", CA, "--retries=1", "--low-level-retries=1", "--s3-upload-cutoff=5M"]
        options += ["--s3-provider=Other", "--s3-endpoint", self.url, "--s3-access-key-id", KEYS[0], "--s3-secret-access-key", KEYS[1]]
        return run(os.environ["RCLONE"], *options, *arguments, "--log-file", self.folder / "log")

    def test_copy_check_and_restore(self):
        tree, remote = self.plant(large=6 * MIB), f":s3:{self.bucket}/tree"
        self.rclone("copy", tree, remote, "--s3-storage-class=GLACIER")
        self.until_cold(*(it for it in self.keys() if not it.endswith("empty")))
        self.rclone("check", tree, remote)
        self.assertNotIn("could not be checked", (self.folder / "log").read_text())
        restored = json.loads(self.rclone("backend", "restore", remote, "-o", "priority=Standard", "-o", "lifetime=1"))
        self.assertEqual([it["Status"] for it in restored].count("OK"), 3)
        tapestead("wait")
        states = json.loads(self.rclone("backend", "restore-status", remote))
        self.assertEqual([it["RestoreStatus"]["IsRestoreInProgress"] for it in states], [False] * 3)
        self.rclone("copy", remote, self.folder / "back")
        run("diff", "-r", tree, self.folder / "back")


class RcloneOverTls(Rclone):
    url = HTTPS


class Restic(Case):
    """Over HTTP it signs each chunk."""

    def restic(self, *arguments):
        options = ["--repo", f"s3:{self.url}/{self.bucket}", "--cacert", CA, "--no-cache"]
        return run("restic", *options, *arguments, RESTIC_PASSWORD="for a test", **CREDENTIALS)

    def test_backup_check_and_restore(self):
        tree = self.plant(large=2 * MIB)
        self.restic("init")
        self.restic("backup", tree)
        self.assertIn("no errors were found", self.restic("check", "--read-data"))
        self.restic("restore", "latest", "--target", self.folder / "back")
        run("diff", "-r", tree, f"{self.folder}/back{tree}")


class ResticOverTls(Restic):
    url = HTTPS


class Gfal(Case):
    def gfal(self, command, *arguments, status=0):
        authorities = ROOT / "authorities"
        if not authorities.exists():
            authorities.mkdir()
            shutil.copy(CA, authorities)
            run("openssl", "rehash", authorities)
        environment = {"BEARER_TOKEN": CLIENT["token"], "X509_CERT_DIR": str(authorities), "GFAL_PYTHONBIN": "/usr/bin/python3"}
        return run(f"gfal-{command}", *arguments, status=status, **environment)

    def test_copy_archive_poll_evict_and_bring_online(self):
        tapestead(f"rule add --default --scope {self.bucket} --copies 1 --sites media=tape")
        source, name = self.plant() / "sub/deeper/data", f"{self.bucket}:run 1/data"
        remote = f"{self.url.replace('127.0.0.1', 'localhost')}/{self.bucket}/run%201/data"
        self.gfal("copy", "--parent", "--checksum", "ADLER32", source, remote)
        self.gfal("copy", "--force", source, remote)
        tapestead("wait")
        self.assertIn("READY", self.gfal("archivepoll", remote))
        self.gfal("evict", remote)
        eventually(lambda: sites(name) == ["tape"])
        self.assertEqual(self.gfal("xattr", remote, "user.status").strip(), "NEARLINE")
        self.assertIn(f"{zlib.adler32(source.read_bytes()):08x}", self.gfal("sum", remote, "ADLER32"))
        self.assertIn("READY", self.gfal("bringonline", "--polling-timeout", "120", remote))
        self.gfal("copy", "--checksum", "ADLER32", remote, self.folder / "back")
        run("cmp", source, self.folder / "back")
        self.gfal("evict", remote)
        eventually(lambda: sites(name) == ["tape"])
        self.assertIn("FAILED", self.gfal("bringonline", "--polling-timeout", "10", f"{remote}-none", status=None))


class GfalOverTls(Gfal):
    url = HTTPS
