"""In a process of its own: import the user's modules as they were sent, and record which of them were used."""

import sys
import time
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from cmlapp_experiments.users_code import pickles, settings
from cmlapp_experiments.users_code.files import digest, loaded_modules
from cmlapp_experiments.users_code.sending import SentFunction


class Received:
    """An import hook. So an edit during the runs changes none of them, and a worker needs none of the files."""

    def __init__(self, sent: SentFunction, scratch: Path, seed: int) -> None:
        self._sent, self._seed, self._began = sent, seed, time.time()
        for name, source in sent.sources.items():  # for processes that the function starts, which lack this hook
            copy = scratch.joinpath(*name.split("."), *["__init__"] * source.is_package).with_suffix(".py")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(source.code)
        sys.path[:] = dict.fromkeys([*sys.path, *sent.path, str(scratch)])
        sys.argv[:] = sent.arguments
        sys.meta_path.insert(0, self)
        self._scratch = scratch

    def function(self) -> Callable[..., Any]:
        return pickles.loads(self._sent.pickled)

    def along(self) -> Any:
        return pickles.loads(self._sent.along)

    def used(self) -> dict[str, Any]:
        """What ``SentFunction.is_what_ran`` checks. We cannot see what other processes import, so then all counts."""
        sent, has_children = self._sent, any(name.startswith("multiprocessing.popen_") for name in sys.modules)
        others = [
            Path(vars(module)["__file__"]) for name, module in loaded_modules().items() if name not in sent.sources
        ]
        return {
            "function": sent.fingerprint,
            "modules": {name: sent.state_of(name) for name in sent.sources if has_children or name in sys.modules},
            "files": {
                str(file.absolute()): digest(file.read_bytes()) if file.stat().st_mtime < self._began else "changed"
                for file in others
                if file.is_file()
            },
        }

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if source := self._sent.sources.get(name):
            folders = [str(Path(source.file).parent), str(self._scratch.joinpath(*name.split(".")))]
            loader = _Loader(name, source.file, source.code, self._apply_settings)
            return spec_from_file_location(
                name, source.file, loader=loader, submodule_search_locations=folders if source.is_package else None
            )
        if name == "torch" and (spec := PathFinder.find_spec(name)) and spec.origin:
            spec.loader = _Loader(name, spec.origin, None, lambda torch: torch.manual_seed(self._seed))
            return spec
        return None

    def _apply_settings(self, module: ModuleType) -> None:
        settings.apply(self._sent.settings.get(module.__name__, {}), module)


class _Loader(SourceFileLoader):
    """Runs this code in place of the file's, if there is any, and then calls ``afterwards``."""

    def __init__(self, name: str, file: str, code: bytes | None, afterwards: Callable[[Any], object]) -> None:
        super().__init__(name, file)
        self._code, self._afterwards = code, afterwards

    def get_code(self, fullname: str) -> CodeType | None:
        return super().get_code(fullname) if self._code is None else self.source_to_code(self._code, self.path)

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        self._afterwards(module)
