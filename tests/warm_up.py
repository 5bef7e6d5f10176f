"""The work that every `ctl` process would repeat, done once in the process from which they are forked."""

import gc
import pkgutil
from importlib import import_module

from pydantic import BaseModel

from chargectl import controller


def _build_schemas(kind):
    for subclass in kind.__subclasses__():
        subclass.model_rebuild()
        _build_schemas(subclass)


for _module in pkgutil.walk_packages(controller.__path__, "chargectl.controller."):
    if not _module.name.endswith("pytest_plugin"):
        import_module(_module.name)
for _name in ("uvicorn", "highspy", "serial", "chardet", "tests.processes"):
    import_module(_name)
_build_schemas(BaseModel)
gc.freeze()
