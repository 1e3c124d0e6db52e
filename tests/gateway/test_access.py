"""Access keys obey their tokens' roles, scopes and quotas."""

from harness import request, serials, tapestead
from rig import HTTP, KEYS, MIB, Case, noise, s3


class Access(Case):
    def user(self, role, *scopes):
        name = f"user{next(serials)}"
        (token,) = tapestead(f"token add {name} --role {role} --s3", *(f"--scope={it}" for it in scopes))
        client = s3(keys=(token["access_key"], token["token"]))
        self.addCleanup(client.close)
        return name, client

    def test_a_reader_only_reads_and_a_writer_keeps_to_its_scopes(self):
        self.put("a", b"bytes")
        place, own = {"Bucket": self.bucket, "Key": "a"}, f"own-{self.bucket}"
        (_, reader), (name, writer) = self.user("reader", self.bucket), self.user("writer", own)
        self.assertEqual(reader.get_object(**place)["Body"].read(), b"bytes")
        for client in reader, writer:
            for attempt in client.put_object, client.delete_object, client.create_multipart_upload:
                with self.refused("AccessDenied"):
                    attempt(**place)
            with self.refused("AccessDenied"):
                client.create_bucket(Bucket="another")
        writer.create_bucket(Bucket=own)
        with self.refused("AccessDenied"):
            writer.copy_object(Bucket=own, Key="a", CopySource=place)
        self.assertEqual([it["Name"] for it in writer.list_buckets()["Buckets"]], [own])
        writer.put_object(Bucket=own, Key="a", Metadata={"k": "v"})
        self.assertIn((own, name), [(it["name"], it["owner"]) for it in tapestead("scope ls")])

        tapestead(f"token rm {name}")
        with self.refused("InvalidAccessKeyId"):
            writer.get_object(Bucket=own, Key="a")

    def test_a_wrong_key_or_none_is_refused(self):
        for keys, code in ((KEYS[0], "wrong"), "SignatureDoesNotMatch"), (("../tokens", "wrong"), "AuthorizationHeaderMalformed"), (("TS0", "x"), "InvalidAccessKeyId"):
            with self.refused(code):
                s3(keys=keys).list_objects_v2(Bucket=self.bucket)
        self.assertEqual(request("GET", f"{HTTP}/{self.bucket}")[0], 403)

    def test_a_put_that_a_quota_has_no_room_for_is_refused_with_or_without_a_rule(self):
        for has_rule in False, True:
            bucket = f"{self.bucket}-{int(has_rule)}"
            name, writer = self.user("writer", bucket)
            tapestead(f"account set {name} --quota disk1=1MiB --quota disk2=1MiB")
            writer.create_bucket(Bucket=bucket)
            if has_rule:
                tapestead(f"rule add --default --scope {bucket} --copies 2 --sites media=disk")
            writer.put_object(Bucket=bucket, Key="a", Body=noise(MIB - 10))
            for size in 11, 9 * MIB:
                with self.refused("QuotaExceeded"):
                    writer.put_object(Bucket=bucket, Key="b", Body=noise(size))
            writer.put_object(Bucket=bucket, Key="b", Body=noise(10))
