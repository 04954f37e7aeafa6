"""Policies that a command names: `module:name`, or a Stable-Baselines3 zip. Both run the user's code."""

import re
import sys
import warnings
from functools import reduce
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from cmlapp_agents.agent_folder import BEST, LATEST, RECORD, open_folder
from cmlapp_agents.installation import require_train_extra
from cmlapp_agents.policies.origin import TRAINED_BY_US
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.envs.interface import FORMS_OF_A_SPACE
from cmlapp_gym.errors import brief
from cmlapp_gym.storage.paths import naming_damage, require_file

IMPORT_PATH = re.compile(r"(?P<module>[\w.]+|.+\.py):(?P<name>[\w.]+)")
_OF_THE_MODEL = ("_last_obs", "_last_original_obs", "gamma", "exploration_rate", "sde_sample_freq")  # that we read
_borrowed: set[str] = set()  # the modules that the last policy brought from its folder


def import_function(text: str) -> Any:
    if not (match := IMPORT_PATH.fullmatch(text)):
        raise InputError(f"{brief(text)} must name a function as module:name, or file.py:name")
    return import_policy(**match.groupdict())


def import_policy(module: str, name: str) -> Any:
    """The module may be a file, or lie in the working folder. Each load is anew: two folders may use the same names."""
    path = Path(module).absolute() if module.endswith(".py") else None
    if path:
        require_file(path, 1e9)
    while _borrowed:
        sys.modules.pop(_borrowed.pop(), None)
    folder, before = path.parent if path else Path.cwd(), set(sys.modules)
    sys.path.insert(0, str(folder))
    invalidate_caches()
    try:
        return reduce(getattr, name.split("."), _run_file(path) if path else import_module(module))
    except Exception as error:  # whatever the user's module raises
        raise InputError(f"cannot load {module}:{name}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(folder))
        _borrowed.update(new for new in sys.modules.keys() - before if _comes_from(folder, new))


def _run_file(path: Path) -> ModuleType:
    """Under its own name, which its pickles may use, unless another module has that."""
    name = f"_users_{path.stem}" if path.stem in sys.modules or path.stem in sys.stdlib_module_names else path.stem
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _comes_from(folder: Path, name: str) -> bool:
    """Directly, and not from a virtual environment that lies in it."""
    package = vars(sys.modules.get(name.partition(".")[0]) or object)
    places = package.get("__path__") or [package.get("__file__") or ""]
    return any(Path(place).parent == folder for place in places)


def load_zip(path: Path) -> Any:
    """The policy of any SB3 or sb3-contrib algorithm, which the file does not name."""
    require_file(path, 4e9)
    require_train_extra()
    import torch
    from stable_baselines3.common.save_util import load_from_zip_file

    warnings.warn(f"loading {path} runs the code that it holds, so load only files that you trust", InputWarning, 3)
    with naming_damage(path, "a Stable-Baselines3 model"), torch.random.fork_rng(devices=[]):
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        assert data is not None, "it holds no data"
        options = {**data["policy_kwargs"], **({"use_sde": True} if data.get("use_sde") else {})}
        is_ars = any(kind.__name__ == "ARSPolicy" for kind in data["policy_class"].__mro__)
        schedule = () if is_ars else (lambda _: 0.0,)  # of the learning rate
        policy = data["policy_class"](data["observation_space"], data["action_space"], *schedule, **options)
        policy.load_state_dict(parameters["policy"])
    vars(policy).update(name=path.stem, **{key: data.get(key) for key in _OF_THE_MODEL})
    if path.name in (BEST, LATEST) and (path.parent / RECORD).exists():  # ours, perhaps from before spaces told
        record, _ = open_folder(path.parent)
        setattr(policy.action_space, FORMS_OF_A_SPACE, (record.action, record.observation))
        setattr(policy, TRAINED_BY_US, True)
    return policy
