"""The Debian package, unpacked outside the checkout."""

import re
import shutil
import unittest

from harness import ROOT, TAPESTEAD, run
from rig import archive, package

ROLES = ["coordinator", "agent", "drive", "gateway"]
UNPACKED = ROOT / "unpacked"
EXAMPLES = UNPACKED / "usr/share/doc/tapestead/examples"


class Package(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        run("dpkg-deb", "-x", package(), UNPACKED)

    def test_lintian_has_no_error_and_no_warning(self):
        run("lintian", "--fail-on", "error,warning", package())

    def test_the_units_are_valid_and_hardened(self):
        for role in ROLES:
            self.assertTrue((UNPACKED / f"usr/share/man/man1/tapestead-{role}.1.gz").exists())
        shutil.copytree("/usr/lib/systemd/system", UNPACKED / "usr/lib/systemd/system", symlinks=True, dirs_exist_ok=True)
        for unit in [f"tapestead-{it}.service" for it in ROLES]:
            self.assertEqual(run("systemd-analyze", "verify", f"--root={UNPACKED}", "--man=no", "--recursive-errors=no", unit, status=None), "")
            run("systemd-analyze", "security", f"--root={UNPACKED}", "--offline=yes", "--threshold=30", unit)

    def test_its_binary_passes_the_demo_and_its_completions_load(self):
        self.assertIn("recalled from tape", run(UNPACKED / "usr/bin/tapestead", "demo"))
        script = f". {UNPACKED}/usr/share/bash-completion/completions/tapestead; COMP_WORDS=(tapestead doc); COMP_CWORD=1; _tapestead tapestead doc tapestead; echo $COMPREPLY"
        self.assertEqual(run("bash", "-c", script), "doctor\n")

    def test_the_examples_load(self):
        run(TAPESTEAD, "init", "authority", "--host", "127.0.0.1")
        for role in [*ROLES, "client"]:
            text = (EXAMPLES / f"{role}.toml").read_text().replace("https://main.example.org:7420", archive()[0])
            (ROOT / f"authority/{role}.toml").write_text(re.sub(r'"[\d.]+:\d+"', '"127.0.0.1:0"', text))
            checks = run(TAPESTEAD, "doctor", "--json", "--config", f"authority/{role}.toml", status=None)
            self.assertIn(f"it is valid for the {role}", checks)
        self.assertIn("4 changes would be made", run(TAPESTEAD, "apply", "--dry-run", EXAMPLES / "settings.toml"))
