"""A class in a user's own file, named as `mine.py:Mine`, or as `mine.py` if the file has only one."""

import sys
import sysconfig
import traceback
import zlib
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType

from chargectl.config.errors import InputError, suggest

_modules: dict[Path, tuple[bytes, ModuleType]] = {}  # Each module is kept with the source that it came from.
_folders: list[Path] = []  # These are the folders that we have put on the import path.


def load_class(path: Path, name: str, method: str) -> type:
    """The class with that name or, if `name` is empty, the file's only class that has the method."""
    module = _load(path.absolute())
    able = {
        key: kind for key, kind in vars(module).items() if isinstance(kind, type) and hasattr(kind, method)
    }
    if name in able:
        return able[name]
    if name in vars(module):
        raise InputError(f"{path}: {name} is not a class with a method {method}. Make it one.")
    own = {kind: key for key, kind in able.items() if kind.__module__ == module.__name__}
    if not own:
        raise InputError(f"{path}: has no class with a method {method}. Add one.")
    if name:
        raise InputError(f'{path}: has no class "{name}". {suggest(name, own.values())}')
    if len(own) > 1:
        names = list(own.values())
        raise InputError(
            f"{path}: has the classes {', '.join(names)}. Name one, as in {path.name}:{names[-1]}"
        )
    return next(iter(own))


def _load(path: Path) -> ModuleType:
    """A file is run again only if it has been edited, as it may be between two cells of a notebook."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    _put_on_import_path(path.parent)
    if path in _modules and _modules[path][0] == source:
        return _modules[path][1]
    # The file's own name may be taken, so make one up. Dataclasses look their module up by that name.
    module = ModuleType(f"_file_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        with redirect_stdout(sys.stderr):  # What the file prints must not spoil --json.
            exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        place = f"{error.filename or path}, line {error.lineno}"
        raise InputError(f"{place}: SyntaxError: {error.msg}. Mend it.") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = next((frame.lineno for frame in reversed(frames) if frame.filename == str(path)), 1)
        raise InputError(f"{path}, line {line}: loading it raised {error!r}. Mend it.") from error
    _modules[path] = source, module
    return module


def _put_on_import_path(folder: Path) -> None:
    """Puts the folder on the import path, ahead of installed packages but behind the standard library."""
    if _folders[-1:] == [folder]:
        return
    for earlier in _folders:
        _forget_namesakes(earlier, folder)
    if folder in _folders:
        _folders.remove(folder)
        sys.path[:] = [entry for entry in sys.path if entry != str(folder)]
    _folders.append(folder)
    standard = Path(sysconfig.get_path("stdlib"))
    behind = [n for n, entry in enumerate(sys.path, 1) if Path(entry) in (standard, standard / "lib-dynload")]
    sys.path.insert(max(behind, default=0), str(folder))


def _forget_namesakes(earlier: Path, folder: Path) -> None:
    """Unloads the earlier folder's modules that this one has too, since each may have its own model.py."""
    for name, module in list(sys.modules.items()):
        top, file = name.partition(".")[0], Path(getattr(module, "__file__", None) or "")
        theirs = file == earlier / f"{top}.py" or file.is_relative_to(earlier / top)
        if theirs and ((folder / f"{top}.py").exists() or (folder / top).is_dir()):
            del sys.modules[name]
