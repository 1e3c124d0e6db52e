"""Cold storage classes, and RestoreObject."""

import datetime
import email.utils

from harness import eventually, tape_held, tapestead
from rig import HTTPS, Case, noise, sites


class Restore(Case):
    url = HTTPS

    def restore(self, days):
        request = {"Days": days, "GlacierJobParameters": {"Tier": "Bulk"}}
        return self.s3.restore_object(Bucket=self.bucket, Key="a", RestoreRequest=request)["ResponseMetadata"]["HTTPStatusCode"]

    def days_left(self):
        expiry = email.utils.parsedate_to_datetime(self.head("a")["Restore"].split('"')[3])
        return round((expiry - datetime.datetime.now(datetime.UTC)) / datetime.timedelta(days=1))

    def recalls(self):
        return [it for it in tapestead("rule ls") if it["options"]["activity"] == "Bulk" and it["locks"]]

    def test_a_cold_object_leaves_disk_is_restored_for_some_days_and_leaves_again(self):
        body, name = noise(100_000), f"{self.bucket}:a"
        self.put("a", b"warm")
        with self.refused("InvalidObjectState"):
            self.restore(1)
        etag = self.put("a", body, StorageClass="DEEP_ARCHIVE")["ETag"]
        self.until_cold("a")
        self.assertEqual(sites(name), ["tape"])
        self.assertEqual([(it["StorageClass"], it["ETag"]) for it in self.s3.list_objects(Bucket=self.bucket)["Contents"]], [("GLACIER", etag)])
        self.assertNotIn("Restore", self.head("a"))
        with self.refused("InvalidObjectState"):
            self.get("a")
        with self.refused("InvalidObjectState"):
            self.s3.copy_object(Bucket=self.bucket, Key="b", CopySource=f"{self.bucket}/a")

        with tape_held():
            self.assertEqual(self.restore(7), 202)
            self.assertEqual(self.head("a")["Restore"], 'ongoing-request="true"')
            with self.refused("RestoreAlreadyInProgress"):
                self.restore(7)
        eventually(lambda: "false" in self.head("a")["Restore"])
        self.assertEqual((self.get("a"), self.head("a")["StorageClass"], self.days_left()), (body, "GLACIER", 7))
        self.assertEqual((self.restore(2), self.days_left(), self.get("a")), (200, 2, body))

        (rule,) = eventually(lambda: len(found := self.recalls()) == 1 and found)
        tapestead(f"rule set {rule['id']} --lifetime 1s")
        eventually(lambda: sites(name) == ["tape"])
        self.assertNotIn("Restore", self.head("a"))

        self.put("a", b"warm again")
        tapestead("wait")
        self.assertEqual((self.get("a"), len(sites(name)), self.head("a").get("StorageClass")), (b"warm again", 1, None))

    def test_a_rule_for_disk_outweighs_a_cold_class(self):
        tapestead(f"rule add --default --scope {self.bucket} --copies 1 --sites disk2")
        self.put("a", b"bytes", StorageClass="GLACIER")
        tapestead("wait")
        self.assertEqual((sites(f"{self.bucket}:a"), self.get("a")), (["disk2", "tape"], b"bytes"))
