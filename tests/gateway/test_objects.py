"""S3's objects through boto3, which sends its checksums in a header over HTTP and in a trailer over TLS."""

import base64
import hashlib
import http.client
import io
import json
import zlib
from concurrent.futures import ThreadPoolExecutor

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.exceptions import BotoCoreError
from harness import ROOT, eventually, request, run, tapestead
from rig import HTTPS, KEYS, MIB, Case, flip, noise, sites

# One is stored with others, and one streams through by itself.
SIZES = (1000, 8 * MIB + 1)


def b64(raw):
    return base64.b64encode(raw).decode()


class Plain(Case):
    def test_an_object_comes_back_with_its_etag_metadata_and_ranges(self):
        for size in (0, *SIZES):
            body = noise(size)
            etag = self.put("a/b", body, Metadata={f"k{size}": "v"}, ContentType="x/y")["ETag"]
            head = self.head("a/b", ChecksumMode="ENABLED")
            self.assertEqual(etag, f'"{hashlib.md5(body).hexdigest()}"')
            self.assertEqual((head["ETag"], head["Metadata"], head["ContentType"]), (etag, {f"k{size}": "v"}, "x/y"))
            self.assertEqual(head["ChecksumCRC32"], b64(zlib.crc32(body).to_bytes(4)))
            self.assertEqual(self.get("a/b"), body)
            if size:
                self.assertEqual((self.get("a/b", Range="bytes=5-9"), self.get("a/b", Range="bytes=-3")), (body[5:10], body[-3:]))
            with self.refused("InvalidRange"):
                self.get("a/b", Range=f"bytes={size}-")
        with self.refused("304"):
            self.get("a/b", IfNoneMatch=etag)
        with self.refused("PreconditionFailed"):
            self.get("a/b", IfMatch="other")

    def test_a_body_that_does_not_match_what_was_stated_leaves_the_old_object(self):
        self.put("a", b"old")
        for size in SIZES:
            for stated in {"ContentMD5": b64(bytes(16))}, {"ChecksumCRC32": "AAAAAA=="}, {"ChecksumSHA1": b64(bytes(20))}:
                with self.refused("BadDigest"):
                    self.put("a", noise(size), **stated)
        self.assertEqual((self.get("a"), len(tapestead(f"ls {self.bucket}: --versions"))), (b"old", 1))

    def test_a_byte_that_changes_on_the_way_is_caught(self):
        def tamper(request, **_):
            sent = bytearray(request.body.read())
            sent[500] ^= 1
            request.body = io.BytesIO(sent)

        self.s3.meta.events.register("before-send.s3.PutObject", tamper)
        for size in SIZES:
            with self.refused("BadDigest" if self.url == HTTPS else "XAmzContentSHA256Mismatch"):
                self.put("a", io.BytesIO(noise(size)))
        self.assertEqual(self.keys(), [])

    def test_a_presigned_address_serves_what_it_was_signed_for(self):
        def signed(operation):
            return self.s3.generate_presigned_url(operation, {"Bucket": self.bucket, "Key": "a b+é"})

        self.assertEqual(request("PUT", signed("put_object"), iter([b"of unknown ", b"length"]))[0], 200)
        self.assertEqual(request("GET", signed("get_object"))[2], b"of unknown length")
        self.assertEqual(request("DELETE", signed("get_object"))[0], 403)
        self.assertEqual(request("GET", signed("get_object").replace("a%20b", "other"))[0], 403)
        self.assertEqual(request("PUT", signed("put_object"), b"", {"x-amz-storage-class": "GLACIER"})[0], 403)
        self.assertEqual(request("GET", signed("get_object").split("?")[0])[0], 403)


class Secure(Plain):
    url = HTTPS

    def test_a_bucket_may_be_named_in_the_host(self):
        self.put("a", b"bytes")
        signed = AWSRequest("GET", f"https://{self.bucket}.s3.test/a")
        S3SigV4QueryAuth(Credentials(*KEYS), "s3", "any").add_auth(signed)
        url = signed.url.replace(f"https://{self.bucket}.s3.test", HTTPS)
        self.assertEqual(request("GET", url, None, {"Host": f"{self.bucket}.s3.test"})[2], b"bytes")


class Objects(Case):
    def test_what_put_stored_is_read_here_and_the_reverse(self):
        tree = self.plant()
        tapestead(f"put {tree} {self.bucket}:tree")
        self.assertEqual(self.keys(), ["tree/a b+c%20&é.txt", "tree/sub/deeper/data", "tree/sub/empty"])
        self.assertEqual(self.get("tree/sub/deeper/data"), (tree / "sub/deeper/data").read_bytes())
        first = self.put("new", b"from S3", Metadata={"project": "atlas"})["ETag"]
        tapestead(f"get {self.bucket}:new {self.folder}/new")
        self.assertEqual((self.folder / "new").read_bytes(), b"from S3")
        (self.folder / "new").write_bytes(b"from put")
        tapestead(f"put {self.folder}/new {self.bucket}:new --replace")
        self.assertNotEqual(self.head("new")["ETag"], first)
        self.assertEqual(len(tapestead(f"ls {self.bucket}: --meta project=atlas")), 1)

        # A dataset is no object.
        self.s3.delete_object(Bucket=self.bucket, Key="tree")
        self.assertEqual(len(tapestead(f"ls {self.bucket}:tree")), 3)
        with self.refused("AccessDenied"):
            self.put("tree", b"")

    def test_a_default_rule_covers_an_object_and_a_locked_one_keeps_it(self):
        (rule,) = tapestead(f"rule add --default --scope {self.bucket} --copies 2 --sites media=disk --locked")
        self.put("a", b"kept")
        eventually(lambda: sites(f"{self.bucket}:a") == ["disk1", "disk2"])
        with self.refused("AccessDenied"):
            self.put("a", b"else")
        errors = self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": "a"}, {"Key": "none"}]})
        self.assertIn(f"rule {rule['id']} is locked", errors["Errors"][0]["Message"])
        self.assertEqual((errors["Deleted"], self.get("a")), ([{"Key": "none"}], b"kept"))

    def test_a_deleted_object_is_in_the_trash_even_when_its_bucket_has_gone(self):
        self.put("a", b"bytes")
        with self.refused("BucketNotEmpty"):
            self.s3.delete_bucket(Bucket=self.bucket)
        self.s3.delete_object(Bucket=self.bucket, Key="a")
        with self.refused("NoSuchKey"):
            self.get("a")
        self.s3.delete_bucket(Bucket=self.bucket)
        self.assertNotIn(self.bucket, [it["Name"] for it in self.s3.list_buckets()["Buckets"]])
        with self.refused("NoSuchBucket"):
            self.put("a", b"")
        tapestead(f"undelete {self.bucket}:a")
        self.assertEqual(self.get("a"), b"bytes")

    def test_puts_at_the_same_time_share_their_syncs_and_both_listings_page_in_byte_order(self):
        keys = [f"{folder}/{number}" for folder in ("a", "a b", "B", "é", "z") for number in range(20)] + ["a", "a0", "\x01"]
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(lambda key: self.put(key, key.encode()), keys))
        # Files that are acknowledged in one transaction have one time.
        self.assertLess(len({it["verified_at"] for it in tapestead(f"where {self.bucket}:")}), len(keys) * 0.75)
        for call in "list_objects", "list_objects_v2":
            pages = self.s3.get_paginator(call).paginate
            found = pages(Bucket=self.bucket, PaginationConfig={"PageSize": 30}).search("Contents[].Key")
            self.assertEqual(list(found), sorted(keys, key=str.encode))
            level = pages(Bucket=self.bucket, Delimiter="/", PaginationConfig={"PageSize": 1})
            found = level.search("[Contents[].Key, CommonPrefixes[].Prefix][]")
            self.assertEqual(list(found), ["\x01", "B/", "a", "a b/", "a/", "a0", "z/", "é/"])

    def test_of_many_who_want_a_free_name_one_gets_it(self):
        def attempt(number):
            try:
                return self.put("lock", str(number), IfNoneMatch="*") and number
            except self.s3.exceptions.ClientError as error:
                self.assertEqual(error.response["Error"]["Code"], "PreconditionFailed")

        with ThreadPoolExecutor(16) as pool:
            (winner,) = filter(None, pool.map(attempt, range(1, 17)))
            self.assertEqual(self.get("lock"), str(winner).encode())
            list(pool.map(lambda it: self.put("same", str(it), Metadata={"by": str(it)}), range(10, 42)))
        self.assertEqual(self.get("same").decode(), self.head("same")["Metadata"]["by"])
        self.assertEqual(len(tapestead(f"ls {self.bucket}:same --versions")), 32)

    def test_rot_is_never_served_as_a_whole_object(self):
        tapestead(f"rule add --default --scope {self.bucket} --copies 2 --sites media=disk")
        for key, size in ("small", 1000), ("large", 2 * MIB):
            body, name = noise(size), f"{self.bucket}:{key}"
            self.put(key, body)
            eventually(lambda name=name: len(sites(name)) == 2)
            first = min(tapestead(f"where {name}"), key=lambda it: it["copy"])["site"]
            flip(ROOT / "archive" / first / self.bucket / key, 500)
            if key == "large":
                with self.assertRaises((BotoCoreError, http.client.IncompleteRead)):
                    self.get(key, ChecksumMode="DISABLED")
            self.assertEqual(self.get(key), body)
            tapestead("wait")
            run("cmp", *(ROOT / "archive" / site / self.bucket / key for site in ("disk1", "disk2")))

    def test_an_object_is_copied_with_its_metadata_or_with_other(self):
        body = noise(2 * MIB)
        self.put("a", body, Metadata={"k": "v"}, ContentType="x/y")
        self.s3.copy_object(Bucket=self.bucket, Key="b", CopySource=f"{self.bucket}/a")
        self.s3.copy_object(Bucket=self.bucket, Key="a", CopySource=f"{self.bucket}/a", MetadataDirective="REPLACE", Metadata={"n": "w"})
        self.assertEqual([(self.get(it), self.head(it)["Metadata"]) for it in "ab"], [(body, {"n": "w"}), (body, {"k": "v"})])

    def test_rot_in_a_source_does_not_become_a_new_object(self):
        self.put("a", noise(9 * MIB))
        flip(ROOT / "archive" / sites(f"{self.bucket}:a")[0] / self.bucket / "a", 500)
        with self.assertRaises(self.s3.exceptions.ClientError):
            self.s3.copy({"Bucket": self.bucket, "Key": "a"}, self.bucket, "b")
        with self.refused("ServiceUnavailable"):
            self.get("a", Range="bytes=0-999")
        self.assertEqual(self.keys(), ["a"])
        tapestead(f"rm {self.bucket}:a")

    def test_a_replaced_version_keeps_the_locks_that_its_metadata_had_earned(self):
        (rule,) = tapestead(f"rule add --default --scope {self.bucket} --meta keep=yes --copies 2 --sites media=disk")
        self.put("a", b"old", Metadata={"keep": "yes"})
        tapestead("wait")
        self.put("a", b"new")
        tapestead("wait")
        self.assertEqual([it["ok"] for it in tapestead(f"rule show {rule['id']}")[0]["locks"]], [1, 1])

    def test_headers_about_the_content_go_with_it_and_a_copy_onto_itself_keeps_the_version(self):
        self.put("a", b"old", ContentEncoding="gzip", Metadata={"md5chksum": "old", "k": "v"})
        (self.folder / "a").write_bytes(b"new")
        tapestead(f"put {self.folder}/a {self.bucket}:a --replace")
        head, before = self.head("a"), tapestead(f"ls {self.bucket}:a")
        self.assertEqual((head.get("ContentEncoding"), sorted(head["Metadata"])), (None, ["k", "mtime"]))
        self.s3.copy_object(Bucket=self.bucket, Key="a", CopySource=f"{self.bucket}/a", MetadataDirective="REPLACE", ContentType="x/y")
        self.assertEqual((tapestead(f"ls {self.bucket}:a"), self.head("a")["ContentType"]), (before, "x/y"))

    def test_parts_that_metadata_makes_up_are_not_believed(self):
        self.put("a", b"abc")
        forged = {"sha256": hashlib.sha256(b"abc").hexdigest(), "etag": "e-2", "runs": [[2, 100]]}
        tapestead(f"meta set {self.bucket}:a", f"gateway:fingerprint={json.dumps(forged)}")
        with self.refused("NotImplemented"):
            self.get("a", PartNumber=2)

    def test_large_puts_to_one_key_at_the_same_time_all_succeed(self):
        bodies = [noise(8 * MIB + 1) for _ in range(3)]
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda body: self.put("a", body), bodies))
        self.assertIn(self.get("a"), bodies)

    def test_what_is_not_supported_says_so_and_changes_nothing(self):
        self.put("a", b"old")
        place = {"Bucket": self.bucket, "Key": "a"}
        for attempt in (
            lambda: self.put("a", b"", ServerSideEncryption="AES256"),
            lambda: self.put("a", b"", ACL="public-read"),
            lambda: self.put("a", b"", Tagging="a=b"),
            lambda: self.put("a", b"", ObjectLockLegalHoldStatus="ON"),
            lambda: self.s3.put_object_acl(**place, ACL="private"),
            lambda: self.s3.delete_object_tagging(**place),
            lambda: self.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"}),
            lambda: self.s3.delete_bucket_policy(Bucket=self.bucket),
        ):
            with self.refused("NotImplemented"):
                attempt()
        with self.refused("KeyTooLongError"):
            self.put("x" * 1025, b"")
        self.assertEqual((self.keys(), self.get("a")), (["a"], b"old"))
