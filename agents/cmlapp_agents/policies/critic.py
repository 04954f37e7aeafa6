"""What an agent expects to earn from each state on, in units of profit."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.policies.chances import Array, policy_array, require_no_nan
from cmlapp_agents.policies.in_jax import in_one_size, runs_in_jax
from cmlapp_agents.policies.origin import model_behind
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_agents.policies.wrappers import reward_scale_of
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.envs.interface import SCALE_OF_A_SPACE, Interface
from cmlapp_gym.errors import brief
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.threads import one_torch_thread


class Critic(NamedTuple):
    values: Callable[[States], Floats]
    cautions: tuple[str, ...] = ()


def users_critic(function: Any, interface: Interface) -> Critic:
    if not callable(function):
        raise InputError(f"critic must be a function from observations to values, not {brief(function)}")
    is_jax = None

    def values(states: States) -> Floats:
        nonlocal is_jax
        seen = interface.observe(states)
        if is_jax is None:
            is_jax = runs_in_jax(lambda rows: function(seen[np.arange(rows) % len(seen)]))
        return _checked(in_one_size(function, seen) if is_jax else function(seen), states)

    return Critic(values)


def own_critic(agent: Agent) -> Critic | None:
    """That of an SB3 model. None if it has none, or the scale of its rewards cannot be known."""
    if not isinstance(agent, PolicyAgent):
        return None
    model = model_behind(agent.policy)
    if (network := _value_network(getattr(model, "policy", model))) is None:
        return None
    scale, cautions = _reward_scale(agent, model)
    if not scale:
        advice = "Pass critic= as a function that gives its values in units of profit."
        warnings.warn(
            f"the scale of {agent.name}'s rewards is not known, so its critic is left out. {advice}", InputWarning, 4
        )
        return None
    if (gamma := getattr(model, "gamma", None)) not in (None, 1):
        cautions.append(
            f"{agent.name} was trained with the discount {gamma:g}, but profit is not discounted. So its critic is "
            "meant to be too low, and the policy to be short-sighted. Train with gamma=1."
        )
    if hasattr(model, "log_ent_coef"):
        cautions.append("SAC's critic also counts a bonus for entropy, which is no profit.")
    for caution in cautions:
        warnings.warn(caution, InputWarning, 4)

    def values(states: States) -> Floats:
        with one_torch_thread():
            return _checked(network(agent.observe(states)), states) / scale

    return Critic(values, tuple(cautions))


def _reward_scale(agent: PolicyAgent, model: Any) -> tuple[float | None, list[str]]:
    if agent.origin.reward_scale:
        return agent.origin.reward_scale, []
    env = model.get_env() if hasattr(model, "get_env") else None
    saved = getattr(model.action_space, SCALE_OF_A_SPACE, None)
    if env is None or getattr(env.unwrapped, "closed", False) or not env.has_attr("interface"):
        assumption = (
            f"{agent.name} comes without its environment, so its critic is read at reward_scale={saved or 1:g}. "
            "If a wrapper scaled its rewards too, the critic's error is wrong."
        )
        return saved, [assumption]

    scale, assumptions = reward_scale_of(env, agent.market.profit), []
    # A model that is loaded, or given another environment, keeps the spaces of its first.
    is_its_first = model.action_space is env.action_space
    has_trained_here = is_its_first or (hasattr(model, "_logger") and getattr(model, "_last_obs", None) is not None)
    if scale and not has_trained_here and saved and (present := env.get_attr("reward_scale", 0)[0]):
        scale *= saved / present
        assumptions.append(f"it was trained at reward_scale={saved:g}, behind the wrappers that it has now")
    elif not is_its_first:
        assumptions.append("it has learned the rewards of its present environment")

    normaliser = model.get_vec_normalize_env()
    if scale and normaliser and not normaliser.norm_reward and not (is_its_first and normaliser.training):
        if normaliser.training:
            assumptions.append("its VecNormalize left the rewards as they were")
        else:  # as SB3's recipe for evaluation sets it
            scale /= math.sqrt(normaliser.ret_rms.var + normaliser.epsilon)
            assumptions.append("its VecNormalize normalised the rewards, though norm_reward is now off")
    if not (scale and assumptions):
        return scale, []
    reading = f"{agent.name}'s critic is read as {scale:.3g} times profit, which assumes that"
    return scale, [f"{reading} {', and that '.join(assumptions)}. If not, the critic's error is wrong: pass critic=."]


def _value_network(policy: Any) -> Callable[[Array], Any] | None:
    """An actor-critic's value; or the Q-value of the action that DQN, QRDQN, SAC or TD3 would take."""
    if not hasattr(policy, "obs_to_tensor") or hasattr(policy, "lstm_actor"):
        return None
    if not any(hasattr(policy, part) for part in ("predict_values", "q_net", "quantile_net", "critic")):
        return None

    def values(observations: Array) -> Any:
        import torch

        policy.set_training_mode(False)
        seen = policy.obs_to_tensor(observations)[0]
        with torch.no_grad():
            if hasattr(policy, "predict_values"):
                return policy.predict_values(seen)
            if hasattr(policy, "q_net"):
                return policy.q_net(seen).amax(dim=1)
            if hasattr(policy, "quantile_net"):
                return policy.quantile_net(seen).mean(dim=1).amax(dim=1)
            each = policy.critic(seen, policy._predict(seen, deterministic=True))  # noqa: SLF001 (`predict` gives arrays)
            return torch.cat(each, dim=1).amin(dim=1) if isinstance(each, tuple) else each.flatten(1).mean(dim=1)

    return values


def _checked(answer: Any, states: States) -> Floats:
    values, rows = policy_array("the critic's values", answer).astype(np.float64), len(states.steps)
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(f"the critic answered {rows} observations with values of shape {values.shape}, not {(rows,)}")
    require_no_nan("the critic's value", np.where(np.isinf(values), np.nan, values), states)
    return values.ravel()
