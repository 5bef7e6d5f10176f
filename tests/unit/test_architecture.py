"""docs/architecture.md against the tree."""

import re
from pathlib import Path

from tests.testbeds import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text()


def test_every_path_exists():
    paths = re.findall(r"`((?:chargectl|config|controller|drivers|model|sim|tests|\.ci)/[\w/.]*)`", PAGE)
    assert len(paths) > 40 and not [path for path in paths if not (ROOT / path).exists()]


def test_each_format_has_the_version_that_its_reader_has():
    rows = re.findall(r"\| (\d+) \| `(controller/storage/\w+\.py)` \|\n", PAGE)
    assert len(rows) >= 6
    for version, reader in rows:
        source = Path(ROOT, reader).read_text()
        assert (
            re.search(r"VERSION = (\d+)|version: Literal\[.*?(\d+)\]", source)[0]
            .rstrip("]")
            .endswith(version)
        )
