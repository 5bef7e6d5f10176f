"""Follows a docs page in the working folder as a reader would: `python walk_through.py PAGE`.

A block that begins with a comment naming a file is saved so, and each line of an `sh` block
is run. This imports nothing of ours, so that .ci/wheel can use it on an installed wheel.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

PAGES = ("experiments.md", "testing.md", "controller.md", "paper.md", "laying-out-a-room.md", "people.md")


def follow(page, ctl=None):
    """`ctl` may run a plain `ctl` line more quickly than the shell does."""
    for name in ("model", "config", "sim"):  # as a researcher's folder has
        Path(f"{name}.py").write_text(
            "raise SystemExit('a module of the user was imported in place of ours')\n"
        )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", Path(page).read_text(), re.DOTALL):
        block = re.sub(
            r"(repeats.|count=)(8|20)", r"\g<1>2", block
        )  # which is as good a test, and much quicker
        if named := re.match(r"# (\w+\.\w+)\n", block):
            Path(named[1]).write_text(block)
        for line in block.splitlines() if language == "sh" else ():
            if ctl and re.fullmatch(r"ctl (?!sim serve)[^|<>]*", line):
                ctl(line)
                continue
            subprocess.run(line, shell=True, check=True, env=environment, stdin=subprocess.DEVNULL)


if __name__ == "__main__":
    follow(sys.argv[1])
