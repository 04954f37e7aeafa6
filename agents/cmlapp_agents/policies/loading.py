"""Policies that a command names: `module:name`, or a Stable-Baselines3 zip. Both run the user's code."""

import re
import sys
import warnings
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from cmlapp_agents.installation import require_train_extra
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.files.paths import naming_damage, require_file

IMPORT_PATH = re.compile(r"(?P<module>[\w.]+|.+\.py):(?P<name>[\w.]+)")


def import_policy(module: str, name: str) -> Any:
    """The module may be a file, or lie in the working folder."""
    sys.path.insert(0, folder := str(Path(module).parent.absolute() if module.endswith(".py") else Path.cwd()))
    try:
        return reduce(getattr, name.split("."), import_module(Path(module).stem if module.endswith(".py") else module))
    except Exception as error:  # whatever the user's module raises
        raise InputError(f"cannot load {module}:{name}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)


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
        policy = data["policy_class"](data["observation_space"], data["action_space"], lambda _: 0.0, **options)
        policy.load_state_dict(parameters["policy"])
    vars(policy).update(name=path.stem, _last_obs=data.get("_last_obs"))
    return policy
