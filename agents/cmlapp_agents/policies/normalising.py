"""Whether an SB3 model now stands behind the ``VecNormalize`` that it was trained behind. Its file holds none.

The file does hold the last observations, as the model saw them and as a normaliser got them. Loading with ``env=``
forgets the first. Algorithms with a replay buffer keep the second even without a normaliser.
"""

import warnings
from typing import Any

import numpy as np

from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.envs.interface import Interface

_LOAD_IT = "Load it with env=VecNormalize.load(the saved statistics, the environment)."


def require_same_normalising(name: str, model: Any, normaliser: Any, interface: Interface) -> None:
    """``normaliser`` is that of the model's present environment, or None."""
    seen, original = (getattr(model, key, None) for key in ("_last_obs", "_last_original_obs"))
    if not getattr(model, "num_timesteps", 0):
        return
    if normaliser and normaliser.norm_obs:
        if original is None:
            raise InputError(f"{name} was trained without VecNormalize, but now stands behind one. Take that away.")
        if normaliser.obs_rms.count < model.num_timesteps / 2 and not _fed(normaliser, seen):
            raise InputError(
                f"{name} was trained for {model.num_timesteps:,} steps, but its VecNormalize has seen only "
                f"{normaliser.obs_rms.count:,.0f}, so it is a fresh one. {_LOAD_IT}"
            )
    elif original is None:
        return
    elif seen is not None:
        if interface.could_observe(original) and not interface.could_observe(seen):
            raise InputError(f"{name} was trained behind VecNormalize, and now has plain observations. {_LOAD_IT}")
    elif hasattr(model, "replay_buffer"):
        warnings.warn(
            f"{name} does not tell whether it was trained behind VecNormalize, and is taken as not. "
            "Load it with force_reset=False, and it will.",
            InputWarning,
            5,
        )
    elif not normaliser:
        raise InputError(
            f"{name} was trained behind VecNormalize, and now has none. {_LOAD_IT} "
            "If that normalised only the rewards, load it with force_reset=False."
        )


def _fed(normaliser: Any, seen: Any) -> bool:
    """Whether the model's last observations came from it, as from one whose statistics are frozen."""
    last = getattr(normaliser, "old_obs", ())
    return seen is not None and np.shape(last) == np.shape(seen) and np.allclose(normaliser.normalize_obs(last), seen)
