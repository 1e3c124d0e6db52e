"""Large puts and gets by rclone, through the gateway and through `rclone serve s3`."""

import os
import shutil
from pathlib import Path

from processes import RCLONE, archive, free_port, output, serving
from sets import SETS, plant, warm
from turns import Turns, take_turns

# rclone sends a file of over 200 MiB in parts of 5 MiB, and fetches it in four ranges.
WAYS = {"whole": ["--s3-upload-cutoff", "5G", "--multi-thread-streams", "0"], "in parts": []}


def main() -> None:
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ.pop("AWS_CA_BUNDLE", None)
    plant("large", *SETS["large"])
    turns = Turns()

    def move(side: str, stored: str, url: str, key: str, secret: str) -> None:
        remote = f":s3,provider=Other,endpoint='{url}',access_key_id={key},secret_access_key={secret}:bench"
        for number, (way, options) in enumerate(WAYS.items()):
            warm("large")
            with turns.synced(f"{side} put {way}"):
                output(*RCLONE, "copy", *options, "large", f"{remote}/{number}")
            warm(f"{stored}/bench/{number}")
            with turns.synced(f"{side} get {way}"):
                output(*RCLONE, "copy", *options, f"{remote}/{number}", "got")
            output("diff", "-r", "large", "got")
            shutil.rmtree("got")

    def ours(_: int) -> None:
        with archive("archive", "--disks 1") as run:
            move("gateway", "archive/disk1", *(run.settings[f"s3_{it}"] for it in ["url", "access_key", "secret_key"]))
        shutil.rmtree("archive")

    def theirs(_: int) -> None:
        port = free_port()
        Path("served").mkdir()
        with serving(port, *RCLONE, "serve", "s3", "--addr", f"127.0.0.1:{port}", "--auth-key", "key,secret", "served"):
            move("rclone", "served", f"http://127.0.0.1:{port}", "key", "secret")
        shutil.rmtree("served")

    take_turns(ours, theirs)
    for way in WAYS:
        for work in "put", "get":
            turns.compare(f"S3 {work}, large set, {way}", f"gateway {work} {way}", f"rclone {work} {way}")
