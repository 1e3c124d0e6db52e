"""Bags, to and from the Library of Congress's `bagit`."""

import filecmp
import os
import unittest

from harness import ROOT, TAPESTEAD, run, tapestead
from rig import archive, plant

FILES = {"a b.txt": b"one", "sub/é 100%.bin": bytes(range(256)), "sub/empty": b"", "line\nbreak": b"two"}


def bagit(*arguments):
    run(os.environ["BAGIT"], "-m", "bagit", *arguments)


class Bags(unittest.TestCase):
    def setUp(self):
        archive()

    def test_a_bag_that_get_writes_is_valid(self):
        plant("loose", FILES)
        tapestead("put loose bags:loose")
        tapestead("get bags:loose written --bag")
        bagit("--validate", "written")
        self.assertEqual(filecmp.cmpfiles(ROOT / "loose", ROOT / "written/data", FILES, shallow=False)[0], list(FILES))
        tapestead("put written bags:written")

    def test_a_bag_is_stored_only_if_it_is_valid_and_comes_back_valid(self):
        bag = plant("bag", FILES)
        bagit("--md5", "--sha512", bag)
        for path, content, complaint in [("data/a b.txt", b"One", "a b.txt"), ("data/extra", b"", "extra"), ("bag-info.txt", b"A: b\n", "bag-info.txt")]:
            before = (bag / path).read_bytes() if (bag / path).exists() else None
            (bag / path).write_bytes(content)
            self.assertIn(complaint, run(TAPESTEAD, "put", bag, "bags:theirs", status=3))
            run(TAPESTEAD, "ls", "bags:theirs", status=1)
            (bag / path).unlink() if before is None else (bag / path).write_bytes(before)
        tapestead("put bag bags:theirs")
        tapestead("get bags:theirs back")
        bagit("--validate", "back")
