"""Uploads in parts."""

import hashlib
import io

from harness import ROOT, eventually
from rig import HTTPS, MIB, Case, flip, gateway, noise, s3

FIRST = noise(5 * MIB)


class Parts(Case):
    url = HTTPS

    def begin(self, client, key="a", **more):
        place = {"Bucket": self.bucket, "Key": key}
        return place | {"UploadId": client.create_multipart_upload(**place, **more)["UploadId"]}

    def send(self, client, upload, number, body):
        return {"PartNumber": number, "ETag": client.upload_part(**upload, PartNumber=number, Body=body)["ETag"]}

    def uploads(self, client):
        pages = client.get_paginator("list_multipart_uploads").paginate(Bucket=self.bucket, PaginationConfig={"PageSize": 1})
        return [it["UploadId"] for page in pages for it in page.get("Uploads", [])]

    def test_boto3_sends_a_large_file_in_parts_and_gets_it_back(self):
        body, back = noise(9 * MIB), io.BytesIO()
        self.s3.upload_fileobj(io.BytesIO(body), self.bucket, "a", {"Metadata": {"k": "v"}})
        self.s3.copy({"Bucket": self.bucket, "Key": "a"}, self.bucket, "b")
        self.s3.download_fileobj(self.bucket, "b", back)
        self.assertEqual(back.getvalue(), body)
        digests = hashlib.md5(body[: 8 * MIB]).digest() + hashlib.md5(body[8 * MIB :]).digest()
        head = self.head("a", ChecksumMode="ENABLED")
        self.assertEqual((head["ETag"], head["Metadata"]), (f'"{hashlib.md5(digests).hexdigest()}-2"', {"k": "v"}))
        self.assertEqual((head["ChecksumType"], self.get("a", PartNumber=2)), ("COMPOSITE", body[8 * MIB :]))

    def test_a_completion_that_is_wrong_can_be_put_right_and_one_that_is_right_repeated(self):
        upload, other = self.begin(self.s3), self.begin(self.s3, "b")
        one, two, three = (self.send(self.s3, upload, *it) for it in [(1, FIRST), (2, b"short"), (7, b"end")])
        self.assertEqual([it["Size"] for it in self.s3.list_parts(**upload)["Parts"]], [5 * MIB, 5, 3])
        self.assertEqual(self.uploads(self.s3), [upload["UploadId"], other["UploadId"]])

        def complete(*parts, **more):
            return self.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **more)["ETag"]

        for code, parts in ("InvalidPartOrder", [two, one]), ("EntityTooSmall", [two, three]), ("InvalidPart", [one | {"ETag": "0"}]):
            with self.refused(code):
                complete(*parts)
        with self.refused("BadDigest"):
            complete(one, three, ChecksumCRC32="AAAAAA==")
        flip(ROOT / "secure-state/uploads" / upload["UploadId"] / "1", 100)
        with self.refused("InvalidPart"):
            complete(one, three)
        self.assertEqual(self.keys(), [])

        self.send(self.s3, upload, 1, FIRST)
        self.assertEqual(complete(one, three), complete(one, three))
        self.assertEqual(self.get("a"), FIRST + b"end")
        self.s3.abort_multipart_upload(**other)
        with self.refused("NoSuchUpload"):
            self.send(self.s3, other, 1, b"")
        self.assertEqual(self.uploads(self.s3), [])

    def test_an_upload_outlives_its_gateway_until_it_is_abandoned(self):
        process, url = gateway("brief")
        kept, left = self.begin(s3(url)), self.begin(s3(url), "b")
        part = self.send(s3(url), kept, 1, b"kept")
        self.send(s3(url), left, 1, b"left")
        process.kill()
        process, url = gateway("brief")
        s3(url).complete_multipart_upload(**kept, MultipartUpload={"Parts": [part]})
        self.assertEqual((self.get("a"), self.uploads(s3(url))), (b"kept", [left["UploadId"]]))
        process.kill()
        gateway("brief", "abandon_after = '1s'")
        eventually(lambda: not any((ROOT / "brief-state/uploads").iterdir()))
