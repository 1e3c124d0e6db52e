"""Metrics, health, logs and what systemd is told, from each kind of daemon."""

import json
import os
import re
import socket
import subprocess
import unittest

from harness import ROOT, TAPESTEAD, children, eventually, request, run, tapestead
from rig import CHECKOUT, plant

PROMTOOL = os.environ["PROMTOOL"]
ALERTS = CHECKOUT / "packaging/examples/alerts.yml"
TOKEN = "a-token-for-this-test"
CLIENT = "--config watched/client.toml"


class Daemon:
    def __init__(self, role, name, text):
        self.log, config = ROOT / f"watched/{name}.log", ROOT / f"watched/{name}.toml"
        config.touch(0o600)
        config.write_text(f"monitor = '127.0.0.1:0'\n{text}")
        self.systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.systemd.settimeout(180)
        self.systemd.bind(f"{config}.socket")
        environment = f"NOTIFY_SOCKET={config}.socket WATCHDOG_USEC=9000000 WATCHDOG_PID=$$ TAPESTEAD_LOG=debug TAPESTEAD_LOG_FORMAT=json"
        with open(self.log, "w") as log:
            command = ["sh", "-c", f'{environment} exec "$0" "$@"', TAPESTEAD, role, "--config", config]
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True)
        children.append(self.process)
        with self.process.stdout as out:
            self.address = out.readline().removeprefix("ready").strip()
        assert self.process.poll() is None, self.log.read_text()
        self.monitor = re.search(r"metrics and health are at (http://[\d.:]+)", self.log.read_text())[1]

    def tells(self, *words):
        words = set(words)
        while words:
            words.discard(self.systemd.recv(99).decode().strip())

    def get(self, path):
        status, _, body = request("GET", self.monitor + path)
        return status, body.decode()

    def jobs(self):
        return {it["job"] for it in map(json.loads, self.log.read_text().splitlines()) if "job" in it}


class Monitoring(unittest.TestCase):
    def test_every_daemon_can_be_watched(self):
        plant("watched", {"one/.keep": b"", "two/.keep": b"", "in/file": b"x" * 1000})
        coordinator = Daemon("coordinator", "main", f"listen = '127.0.0.1:0'\ndatabase = 'db'\nadmin_token = '{TOKEN}'\ndaemon_token = '{TOKEN}2'")
        url = f"http://{coordinator.address}"
        (ROOT / "watched/client.toml").write_text(f"url = '{url}'\ntoken = '{TOKEN}'")
        joined = f"coordinator = '{url}'\ntoken = '{TOKEN}2'\n"
        one, two = (
            Daemon("agent", it, f"{joined}name = '{it}'\nlisten = '127.0.0.1:0'\nstate = '{it}-state'\n[[volume]]\nsite = '{it}'\npath = '{it}'")
            for it in ["one", "two"]
        )
        drive = Daemon("drive", "drive", f"{joined}name = 'library'\nsite = 'tape'\npool = 'default'\nlinger = '20s'\n[virtual]\npath = 'tapes'\ndrives = 1\ntapes = 1\ntape_size = '1 GiB'")
        gateway = Daemon("gateway", "gateway", f"coordinator = '{url}'\ntoken = '{TOKEN}'\nlisten = '127.0.0.1:0'\nstate = 'gateway-state'")
        daemons = [coordinator, one, two, drive, gateway]
        tapestead(f"peer share other --all {CLIENT}")
        tapestead(f"mount-policy set default --archive-min-age 0s {CLIENT}")
        tapestead(f"tape label VT0001L9 --pool default {CLIENT}")
        tapestead(f"put watched/in lab:set --site one {CLIENT}")
        tapestead(f"rule add lab:set --copies 3 --sites * --wait {CLIENT}")
        self.assertEqual(request("GET", gateway.address + "/")[0], 403)

        metrics = ""
        for it in daemons:
            self.addCleanup(it.systemd.close)
            it.tells("READY=1", "WATCHDOG=1")
            self.assertEqual([it.get("/healthz"), it.get("/readyz")], [(200, "ok\n")] * 2)
            subprocess.run([PROMTOOL, "check", "metrics"], input=it.get("/metrics")[1], text=True, check=True)
            metrics += it.get("/metrics")[1]
        for line in ['site_bytes{site="tape"} 1000', "written_bytes_total 3000", 'agent_bytes_total{direction="sent"} 2000', 'gateway_requests_total{protocol="s3",status="403"} 1']:
            self.assertIn(f"\ntapestead_{line}\n", metrics)
        for name in re.findall(r"tapestead_\w+", ALERTS.read_text()):
            self.assertRegex(metrics, f"\n{name}[ {{]")
        self.assertEqual([request("GET", f"{url}/{it}")[0] for it in ["readyz", "metrics"]], [200, 401])
        for it in [two, drive]:
            self.assertTrue(it.jobs() and it.jobs() <= coordinator.jobs(), it.log)

        drive.process.terminate()
        drive.tells("STOPPING=1")
        self.assertEqual(drive.process.wait(), 0)
        self.assertEqual([it["barcode"] for it in tapestead(f"drive ls {CLIENT}")], [None])
        coordinator.process.terminate()
        for it in [one, gateway]:
            eventually(lambda it=it: it.get("/readyz")[0] == 503)
            self.assertEqual(it.get("/healthz")[0], 200)

    def test_the_alerts_fire_when_they_should(self):
        run(PROMTOOL, "check", "rules", ALERTS)
        run(PROMTOOL, "test", "rules", CHECKOUT / "tests/operation/alerts.test.yml")
