"""A function with all that it needs of the user's: the files that it may import, and those modules' settings."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cloudpickle

from cmlapp_experiments.users_code import pickles
from cmlapp_experiments.users_code.files import Source, digest, imports_of, loaded_modules, search_path, sources_of
from cmlapp_experiments.users_code.settings import Settings, homes_in, settings_of
from cmlapp_gym import InputError, InputWarning

# For each module: the spec of its last import, and what its file held when we first saw that.
_first_seen: WeakKeyDictionary[ModuleType, tuple[Any, bytes]] = WeakKeyDictionary()


class SentFunction(NamedTuple):
    fingerprint: str
    pickled: bytes
    sources: dict[str, Source]  # by module
    settings: dict[str, Settings]  # of those that are loaded here
    path: list[str]  # where other modules of the user's are sought
    arguments: list[str]  # sys.argv
    along: bytes  # pickled too: what else the runs need, which may refer to the user's modules

    def state_of(self, module: str) -> str:
        """A digest of its code and its settings."""
        settings = sorted((*place, setting.fingerprint) for place, setting in self.settings.get(module, {}).items())
        return digest(self.sources[module].code + repr(settings).encode())

    def is_what_ran(self, used: Mapping[str, Any]) -> bool:
        """``used`` is a saved run's record, from ``Received.used``."""
        return (
            used["function"] == self.fingerprint
            and all(name in self.sources and self.state_of(name) == state for name, state in used["modules"].items())
            and all(_digest_of(Path(file)) == known for file, known in used["files"].items())
        )


def send(function: Callable[..., Any], along: Any = None) -> SentFunction:
    with _scripts_by_value() as scripts:
        loaded = {name: module for name, module in loaded_modules().items() if name not in scripts}
        try:
            homes = homes_in(loaded)
            (pickled, packages), fingerprint = pickles.dumps(function, homes), pickles.fingerprint(function, homes)
            pickled_along, its_packages = pickles.dumps(along, homes)
        except Exception as error:  # whatever the user's objects raise when they are pickled
            raise InputError(
                f"the training function cannot be sent to another process: {error}. "
                "Make that object inside the function."
            ) from None

        sent, seen = SentFunction(fingerprint, pickled, {}, {}, search_path(), sys.argv, pickled_along), {""}
        packages |= its_packages
        while packages := packages - seen:
            seen.add(package := min(packages))
            for name, source in sources_of(package, sent.path).items():
                sent.sources[name] = source
                packages.update(imports_of(source))
                if name in loaded and not _is_outdated(loaded[name], source):
                    sent.settings[name], referred_to = settings_of(loaded[name])
                    packages |= referred_to
    return sent


@contextmanager
def _scripts_by_value() -> Iterator[set[str]]:
    """A module that calls us as it is imported is a script, and must not run again."""
    running = {each.frame.f_globals.get("__name__") for each in inspect.stack(0) if each.function == "<module>"}
    scripts = {name: module for name, module in loaded_modules().items() if name in running}
    with ExitStack() as stack:
        for name in scripts.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(scripts[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, scripts[name])
        yield set(scripts)


def _is_outdated(module: ModuleType, source: Source) -> bool:
    spec, code = _first_seen.get(module, (None, None))
    if code is None or spec is not module.__spec__:
        _first_seen[module] = module.__spec__, source.code
    elif code != source.code:
        caution = f"{source.file} has changed since it was imported. The runs take the file as it is now"
        warnings.warn(f"{caution}, without what this process has set in that module.", InputWarning, 5)
        return True
    return False


def _digest_of(file: Path) -> str | None:
    with suppress(OSError):
        return digest(file.read_bytes())
    return None
