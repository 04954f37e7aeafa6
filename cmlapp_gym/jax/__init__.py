"""The market as a gymnax environment, for training loops that are compiled in JAX. Needs the `jax` extra."""

from cmlapp_gym.runtime.extras import require_extra

require_extra("jax", "Environments in JAX", "jax", "gymnax")

from cmlapp_gym.jax.environment import make  # noqa: E402

__all__ = ["make"]
