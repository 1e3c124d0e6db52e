"""Runs the parts that tests/bench names, in one scratch folder."""

import importlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

PARTS = ["transfer", "gateway", "distance", "tape", "recall", "rules", "audit", "million", "growth", "scale", "schedule"]

with tempfile.TemporaryDirectory(prefix="tapestead-bench-") as scratch:
    # PostgreSQL runs as another user.
    os.chmod(scratch, 0o755)
    for part in sys.argv[1:] or PARTS:
        print(f"\n## {part}\n", flush=True)
        folder = Path(scratch, part)
        folder.mkdir()
        os.chdir(folder)
        importlib.import_module(part).main()
        os.chdir(scratch)
        shutil.rmtree(folder)
