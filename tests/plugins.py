"""Other people's packages, as pip would leave them."""

import os


def install(folder, monkeypatch, source, *, module="mine", **groups):
    """Each group maps names to classes of the module, as in `planners={"mine": "Mine"}`."""
    (folder / f"{module}.py").write_text(source)
    (info := folder / f"{module}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {module}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "".join(
            f"[chargectl.{group}]\n" + "".join(f"{name} = {module}:{kind}\n" for name, kind in names.items())
            for group, names in groups.items()
        )
    )
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
