"""The shape of the source, and docs/architecture.md against it."""

import ast
import graphlib
import re
from pathlib import Path

from tests.testbeds import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text()


def test_every_path_exists():
    paths = re.findall(r"`((?:chargectl|config|controller|drivers|model|sim|tests|\.ci)/[\w/.]*)`", PAGE)
    assert len(paths) > 40 and not [path for path in paths if not (ROOT / path).exists()]


def test_each_format_has_the_version_that_its_reader_has():
    rows = re.findall(r"\| (\d+) \| `(controller/\w+/\w+\.py)` \|\n", PAGE)
    assert len(rows) >= 6
    for version, reader in rows:
        source = Path(ROOT, reader).read_text()
        assert (
            re.search(r"VERSION = (\d+)|version: Literal\[.*?(\d+)\]", source)[0]
            .rstrip("]")
            .endswith(version)
        )


def imports_of(path):
    """Those inside functions and those for type checking too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_module_of_config_imports_itself_by_way_of_others():
    graph = {
        ".".join(["chargectl", *path.relative_to(ROOT).with_suffix("").parts]): set(imports_of(path))
        for path in ROOT.glob("config/**/*.py")
    }
    assert "chargectl.config.schema" in set(graphlib.TopologicalSorter(graph).static_order())
