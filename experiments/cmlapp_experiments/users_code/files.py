"""The user's own modules, which are those outside the installed packages, and their files."""

import dis
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple

_OURS = ("cmlapp_gym", "cmlapp_agents", "cmlapp_shop", "cmlapp_experiments")


class Source(NamedTuple):
    file: str
    code: bytes

    @property
    def is_package(self) -> bool:
        return Path(self.file).name == "__init__.py"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


@cache
def is_installed(path: str) -> bool:
    libraries = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    return any(Path(path).resolve().is_relative_to(Path(library).resolve()) for library in libraries)


def loaded_modules() -> dict[str, ModuleType]:
    """In the order in which their imports finished, so a module comes before those that take names from it."""
    return {
        name: module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and name.partition(".")[0] not in ("__main__", "__mp_main__", *_OURS)
        and isinstance(file := vars(module).get("__file__"), str)
        and not is_installed(file)
    }


def search_path() -> list[str]:
    """Where the user's modules are sought. A command's `module:name` was found in a folder that is no longer listed."""
    listed = [str(Path(folder).absolute()) for folder in sys.path]
    homes = [_home(name, Path(vars(module)["__file__"])) for name, module in loaded_modules().items()]
    return [folder for folder in dict.fromkeys([*listed, *homes]) if not is_installed(folder)]


def _home(name: str, file: Path) -> str:
    folders = file.absolute().parents
    return str(folders[min(name.count(".") + (file.stem == "__init__"), len(folders) - 1)])


def sources_of(package: str, path: list[str]) -> dict[str, Source]:
    """By name, the modules of a top-level package, or the one module. None if it is not the user's."""
    file, folders = _places_of(package, path)
    files = {package: Path(file)} if file else {}
    for folder in map(Path, folders):
        for inner in sorted(folder.rglob("*.py")):
            parts = inner.relative_to(folder).with_suffix("").parts
            if all(part.isidentifier() for part in parts):
                files.setdefault(".".join((package, *parts)).removesuffix(".__init__"), inner)
    return {
        name: Source(str(file.absolute()), file.read_bytes())
        for name, file in files.items()
        if file.suffix == ".py" and file.is_file()
    }


def _places_of(package: str, path: list[str]) -> tuple[str | None, list[str]]:
    """Its file and its folders, without importing it."""
    if module := sys.modules.get(package):
        file, folders = vars(module).get("__file__"), vars(module).get("__path__")
    elif spec := _spec_of(package) or PathFinder.find_spec(package, path):
        file, folders = spec.origin if spec.has_location else None, spec.submodule_search_locations
    else:
        return None, []
    if package in ("__main__", *_OURS) or (file and is_installed(file)):
        return None, []
    return file, [folder for folder in folders or () if not is_installed(folder)]


def _spec_of(package: str) -> ModuleSpec | None:
    return next(filter(None, (finder.find_spec(package, None) for finder in sys.meta_path)), None)


def imports_in(code: CodeType) -> Iterator[str]:
    """The top-level packages that it imports, also inside its functions."""
    yield from (step.argval.partition(".")[0] for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from imports_in(inner)


def imports_of(source: Source) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # a run that imports it will say so
        yield from imports_in(compile(source.code, source.file, "exec", dont_inherit=True))
