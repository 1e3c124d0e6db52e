"""The WLCG Tape REST API as its specification has it, and through faults."""

import json
import zlib

from harness import ROOT, eventually, request, settings, tape_held, tapestead
from rig import CLIENT, HTTP, Case, daemon, flip, noise, sites

API = json.loads(request("GET", f"{HTTP}/.well-known/wlcg-tape-rest-api")[2])["endpoints"][0]["uri"]


def call(method, url, body=None, token=CLIENT["token"], **headers):
    body = json.dumps(body).encode() if isinstance(body, dict) else body
    return request(method, url, body, {"Authorization": f"Bearer {token}"} | {k.replace("_", "-"): v for k, v in headers.items()})


def stage(*paths):
    status, headers, body = call("POST", f"{API}/stage/", {"files": [{"path": it, "diskLifetime": "PT1H"} for it in paths]})
    assert (status, headers["Location"]) == (201, f"{API}/stage/{json.loads(body)['requestId']}"), body
    return headers["Location"]


def poll(url):
    return json.loads(call("GET", url)[2])


def states(reply):
    return {it["path"]: it["state"] for it in reply["files"]}


def finished(url):
    return eventually(lambda: "completedAt" in (reply := poll(url)) and reply)


class TapeApi(Case):
    def on_tape(self, **bodies):
        for key, body in bodies.items():
            self.put(key, body, StorageClass="GLACIER")
        self.until_cold(*bodies)
        return [f"/{self.bucket}/{key}" for key in bodies]

    def test_plain_http_stores_and_serves_with_digests(self):
        body, url = noise(2000), f"{HTTP}/{self.bucket}//a"
        adler32 = f"adler32={zlib.adler32(body):08x}"
        self.assertEqual(call("PUT", url, body, Digest="adler32=1")[0], 400)
        self.assertEqual(call("HEAD", url)[0], 404)
        self.assertEqual(call("PUT", url, iter([body]), Digest=adler32)[0], 201)
        self.assertEqual((call("GET", url, Range="bytes=1-2")[2], self.get("a")), (body[1:3], body))
        (self.folder / "b").write_bytes(body)
        tapestead(f"put {self.folder}/b {self.bucket}:b")
        for key in "ab":
            self.assertEqual(call("HEAD", f"{HTTP}/{self.bucket}/{key}", Want_Digest="other, ADLER32")[1]["Digest"], adler32)

    def test_a_put_keeps_the_metadata_and_nothing_that_is_asked_for_is_ignored(self):
        url = f"{HTTP}/{self.bucket}/d/e"
        self.put("d/e", b"one", Metadata={"project": "x"}, ContentEncoding="gzip")
        self.put("d//e", b"two")
        self.assertEqual([call("PUT", url, b"", Digest="sha-512=AAAA")[0], call("DELETE", url, If_Match="other")[0]], [501, 501])
        self.assertEqual((call("PUT", url, b"new")[0], call("GET", url.replace("d/e", "d//e"))[2]), (201, b"two"))
        self.assertEqual((self.head("d/e")["Metadata"], self.head("d/e").get("ContentEncoding")), ({"project": "x"}, None))

    def test_each_call_needs_a_token_for_the_scope(self):
        self.put("a", b"bytes")
        path, token = f"/{self.bucket}/a", tapestead(f"token add for-{self.bucket} --role writer --scope other")[0]["token"]
        url = stage(path)
        status, headers, _ = request("GET", url)
        self.assertEqual((status, headers["Content-Type"]), (401, "application/problem+json"))
        self.assertEqual(call("GET", url, token="wrong")[0], 401)
        for method, target in ("GET", url), ("DELETE", url), ("GET", HTTP + path), ("PUT", HTTP + path), ("DELETE", HTTP + path):
            self.assertEqual(call(method, target, b"", token=token)[0], 403)
        self.assertNotIn("locality", json.loads(call("POST", f"{API}/archiveinfo", {"paths": [path]}, token=token)[2])[0])
        for body in b"{", {"files": []}, {"files": [{"path": path, "diskLifetime": "soon"}]}:
            self.assertEqual(call("POST", f"{API}/stage", body)[0], 400)

    def test_stage_cancel_release_and_delete(self):
        one, two = self.on_tape(one=b"1", two=b"2")
        disk, empty, none = (f"/{self.bucket}/{it}" for it in ("disk", "empty", "none"))
        self.put("disk", b"3")
        self.put("empty", b"")

        def localities():
            reply = json.loads(call("POST", f"{API}/archiveinfo/", {"paths": [one, two, disk, empty, none]})[2])
            return [{it["path"]: it.get("locality") for it in reply}[path] for path in (one, two, disk, empty, none)]

        self.assertEqual((localities(), call("GET", HTTP + one)[0]), (["TAPE", "TAPE", "DISK", "NONE", None], 409))
        with tape_held():
            url = stage(f"/{one}", two, disk, empty, none)
            self.assertEqual(call("POST", f"{url}/cancel", {"paths": [one, "/foreign/path"]})[0], 400)
            self.assertEqual(call("POST", f"{url}/cancel", {"paths": [two]})[0], 200)
            self.assertEqual(states(poll(url)), {one: "STARTED", two: "CANCELED", disk: "COMPLETED", empty: "FAILED", none: "FAILED"})
        self.assertEqual((states(finished(url))[one], call("GET", HTTP + one)[2], localities()[0]), ("COMPLETED", b"1", "DISK_AND_TAPE"))
        self.assertEqual(call("POST", url.replace("/stage/", "/release/"), {"paths": [one, disk]})[0], 200)
        eventually(lambda: localities()[0] == "TAPE")
        self.assertEqual((call("DELETE", url)[0], call("GET", url)[0], self.get("disk")), (200, 404, b"3"))

    def test_a_read_error_fails_one_file_with_a_reason_and_the_request_finishes(self):
        bodies = {key: noise(300_000) for key in ("first", "second", "third")}
        first, second, third = self.on_tape(**bodies)
        tape = ROOT / "archive/tapes" / f"{tapestead(f'where {self.bucket}:second')[0]['barcode']}.tap"
        content = tape.read_bytes()
        flip(tape, max(content.find(bodies["second"][at : at + 64]) for at in (1000, 2000)))
        reply = finished(stage(first, second, third))
        self.assertEqual(states(reply), {first: "COMPLETED", second: "FAILED", third: "COMPLETED"})
        self.assertEqual([bool(it.get("error")) for it in reply["files"]], [False, True, False])
        self.assertEqual(self.get("third"), bodies["third"])
        tapestead(f"rm {self.bucket}:second")
        tapestead(f"purge {self.bucket}:second")

    def test_a_copy_on_a_stopped_agent_does_not_count_as_staged(self):
        (self.folder / "volume").mkdir()
        volume = f"[[volume]]\nsite = 'annex'\npath = '{self.folder}/volume'"
        agent, _ = daemon("agent", "annex", f"name = 'annex'\ntoken = '{settings('disk1')['token']}'\n{volume}")
        (self.folder / "a").write_bytes(b"bytes")
        name, path = f"{self.bucket}:a", f"/{self.bucket}/a"
        tapestead(f"put {self.folder}/a {name} --site annex")
        tapestead(f"rule add {name} --copies 1 --sites media=tape --wait")
        with tape_held():
            agent.kill()
            agent.wait()
            url = stage(path)
            self.assertEqual(states(poll(url)), {path: "STARTED"})
        self.assertEqual((states(finished(url)), call("GET", HTTP + path)[2]), ({path: "COMPLETED"}, b"bytes"))
        self.assertEqual(len(sites(name)), 3)
        tapestead("site lost annex")

    def test_a_path_of_a_thousand_bytes_is_staged_and_a_longer_name_is_refused(self):
        key = f"{'é' * 100}/" * 4 + "x" * (194 - len(self.bucket))
        (path,) = self.on_tape(**{key: b"bytes"})
        self.assertEqual(len(path.encode()), 1000)
        self.assertEqual((states(finished(stage(path))), self.get(key)), ({path: "COMPLETED"}, b"bytes"))
        self.assertEqual(call("PUT", f"{HTTP}/{self.bucket}/{'x' * 1025}", b"bytes")[0], 400)
