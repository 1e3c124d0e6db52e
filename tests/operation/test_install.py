"""The commands of docs/install.md, on three hosts that are namespaces of this one.

Each has its own network, and its own changes to /etc, /usr and /var. `sudo`, `scp` and `systemctl` are those in
stand-ins/, and the library is the virtual one.
"""

import os
import re
import shutil
import subprocess
import unittest

from harness import ROOT, run
from rig import CHECKOUT, package

HOSTS = {"main": "10.74.0.1", "second": "10.74.0.2", "third": "10.74.0.3"}
VIRTUAL = {
    'changer = "/dev/tapestead/changer-SERIAL"': '[virtual]\npath = "/var/lib/tapestead/drive/tapes"\ndrives = 1\ntapes = 4\ntape_size = "1 GiB"',
    "--timeout 30m": "--timeout 3m",
    "ABC001L9 ABC002L9": "VT0001L9 VT0002L9",
}
BOOT = """
set -e
mount -t tmpfs none "$1"
for folder in etc usr var; do
  mkdir "$1/$folder" "$1/$folder.work"
  mount -t overlay none -o "lowerdir=/$folder,upperdir=$1/$folder,workdir=$1/$folder.work" "/$folder"
done
mount -t tmpfs none /srv && mkdir /srv/archive
mount -t tmpfs none /run
ip link set lo up
echo up && exec cat
"""
GATEWAY = """
sudo -u tapestead tee /etc/tapestead/gateway.toml <<END
token = "{token}"
coordinator = "https://main.example.org:7420"
ca = "ca.pem"
listen = "0.0.0.0:7422"
url = "https://third.example.org:7422"
state = "/var/lib/tapestead/gateway"
END
sudo systemctl enable --now tapestead-gateway
"""


class Host:
    """A shell that stays open. All that it starts ends with it."""

    def __init__(self, name):
        self.home, layers = ROOT / f"hosts/{name}", ROOT / f"hosts/{name}.layers"
        for folder in [self.home, layers]:
            folder.mkdir(parents=True)
        shutil.copy(package(), self.home)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.machine = subprocess.Popen(["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", BOOT, "-", layers], **pipes)
        assert self.machine.stdout.readline() == "up\n"
        spaces = f"/proc/{self.machine.pid}/ns"
        path = f"{CHECKOUT}/tests/operation/stand-ins:/usr/sbin:/usr/bin"
        environment = {"PATH": path, "HOME": str(self.home), "USER": "root", "HOMES": str(self.home.parent)}
        command = ["nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children", "bash", "-e"]
        self.shell = subprocess.Popen(command, env=environment, stderr=subprocess.STDOUT, **pipes)
        self.type("cd; cat > /etc/hosts <<END\n127.0.0.1 localhost\n" + "".join(f"{at} {it}.example.org\n" for it, at in HOSTS.items()) + "END")

    def begin(self, commands):
        print(f"{{\n{commands}\n}} </dev/null\necho; echo typed", file=self.shell.stdin, flush=True)

    def finish(self):
        shown = ""
        while (line := self.shell.stdout.readline()) != "typed\n":
            assert line, f"on {self.home.name}: {shown}" + "".join(it.read_text() for it in self.home.glob("*.log"))
            shown += line
        return shown

    def type(self, commands):
        self.begin(commands)
        return self.finish()

    def halt(self):
        for it in [self.shell, self.machine]:
            it.stdin.close()
            it.wait()
            it.stdout.close()


@unittest.skipUnless(os.geteuid() == 0, "SKIPPED: only root makes namespaces and installs in them")
class Install(unittest.TestCase):
    def test_the_guide_gives_a_safe_archive_with_tls(self):
        hosts = {}
        for name in HOSTS:
            hosts[name] = Host(name)
            self.addCleanup(hosts[name].halt)
        main = hosts["main"]
        main.type(f"ip link add wire type bridge; ip address add {HOSTS['main']}/24 dev wire; ip link set wire up")
        for name in ["second", "third"]:
            run("nsenter", f"--net=/proc/{main.machine.pid}/ns/net", "ip", "link", "add", name, "type", "veth", "peer", "name", "wire", "netns", hosts[name].machine.pid)
            main.type(f"ip link set {name} master wire up")
            hosts[name].type(f"ip address add {HOSTS[name]}/24 dev wire; ip link set wire up")

        guide = (CHECKOUT / "docs/install.md").read_text()
        for real, virtual in VIRTUAL.items():
            self.assertIn(real, guide)
            guide = guide.replace(real, virtual)
        for block in re.findall(r"```sh\n(.*?)```", guide, re.DOTALL):
            where = [hosts[it] for it in re.split(", | and ", re.match("# on (.*)", block)[1])]
            for host in where:
                host.begin(block)
            shown = "".join(it.finish() for it in where)
        self.assertRegex(shown, r"(?s)disk1 +good.*disk2 +good.*tape +good.*Safe: 0 files lost.*answers at https://second.example.org:7421.*0 problems")

        hosts["third"].type(GATEWAY.format(token=main.type("tapestead token add s3 --role gateway --host third.example.org 2>/dev/null").split()[0]))
        ask = "import ssl, sys, urllib.request as web; print(web.urlopen(sys.argv[1], context=ssl.create_default_context(cafile='ca.pem')).read())"
        self.assertIn("https://third.example.org:7422/", hosts["second"].type(f'python3 -c "{ask}" https://third.example.org:7422/.well-known/wlcg-tape-rest-api'))
        self.assertIn("Sign in", hosts["second"].type(f'python3 -c "{ask}" https://main.example.org:7420/'))

        kept = main.type("apt purge -y tapestead >/dev/null 2>&1; ls /usr/bin/tapestead /etc/tapestead/ca.key /var/lib/tapestead/*/catalogue.sqlite /srv/archive/trial/licences/GPL-3 2>/dev/null || true")
        self.assertEqual([it.rsplit("/")[-1] for it in kept.split()], ["ca.key", "GPL-3", "catalogue.sqlite"])
