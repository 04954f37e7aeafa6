"""From a name, a folder or a user's own policy to an agent."""

from os import PathLike
from pathlib import Path
from typing import Any

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import AGENT_NAMES, Options, make_built_in
from cmlapp_agents.built_in.adp import ByLearnedValues
from cmlapp_agents.elsewhere import Believer, InAnotherMarket
from cmlapp_agents.policies.function import FunctionAgent, name_of
from cmlapp_agents.policies.in_jax import WithKeys, takes_a_key
from cmlapp_agents.policies.loading import IMPORT_PATH, import_policy, load_zip
from cmlapp_agents.policies.origin import origin_of
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_agents.training.trained import load_agent
from cmlapp_gym import ApproximateSolution, InputError, checks
from cmlapp_gym.checks import takes
from cmlapp_gym.errors import unknown
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.remembered import Remembered
from cmlapp_gym.solvers.adp.stored import require_same_market


def make_agent(
    agent: Any,
    market: Any,
    *,
    action: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    seed: int = 0,
    effort: float = 1.0,
    progress: bool = False,
) -> Agent:
    """An agent for ``market``, which is as for ``Market.load``. A task's id also brings its forms and its customers.

    A built-in agent plans for ``market.believed``, and meets the true customers. Only `adp` is told of those.

    Args:
        agent: a built-in agent's name; the folder of a trained agent; an ``ApproximateSolution`` or its file;
            a function ``(downloads, step) -> ranking``, or an object with such an ``act``, which in a personalised
            market may also take the ``segment``'s index; or a policy from any library. A policy has SB3's
            ``predict``, or is a function from a batch of observations to a batch of actions, or has a method
            ``action_chances``. ``"module:name"`` and the path of an SB3 zip load one, which runs its code.
        action: the form of a policy's actions. An SB3 model's is read from its environment.
        observation: the form of its observations, which is read likewise.
        deterministic: if False, a policy samples its actions.
        seed: for the ``act`` of an agent that draws random numbers, and for the fit of `adp`.
        effort: scales the search of an agent that plans.
    """
    problem, seed = resolve(market, action=action, observation=observation), checks.seed_value(seed)
    market = problem.market
    if isinstance(agent, Agent) and not agent.is_a_users_class:
        if agent.market == market:
            return agent
        return Believer(agent, market) if agent.market.believed == market.believed else InAnotherMarket(agent, market)
    if isinstance(agent, str | PathLike):
        if agent in AGENT_NAMES:
            return make_built_in(str(agent), market, Options(seed, checks.effort_value(effort), progress))
        if Path(agent).is_dir():
            return load_agent(Path(agent), market, deterministic, seed)
        if Path(agent).suffix.lower() == ".npz":
            return ByLearnedValues(Path(agent).name, market, ApproximateSolution.load(agent, market))
        agent = _load_policy(str(agent))
        if isinstance(agent, Agent):
            return make_agent(agent, market)
    if isinstance(agent, ApproximateSolution):
        if agent.market != market:  # it may be another copy of the same function
            require_same_market("this solution", Remembered.of(agent.market), market)
        return ByLearnedValues("learned-values", market, agent)
    if takes_a_key(agent):
        agent = WithKeys(agent, name_of(agent))
    if not _is_policy(agent, forms_given=bool(problem.form("action") or problem.form("observation"))):
        return FunctionAgent(agent, market)
    origin = origin_of(name_of(agent), agent, problem)
    return PolicyAgent(name_of(agent), origin, agent, deterministic=deterministic, seed=seed)


def _load_policy(text: str) -> Any:
    if text == "no-influence":
        raise InputError("no-influence is not an agent: it is `optimal` in this market with --influence none")
    if text.lower().endswith(".zip"):
        return load_zip(Path(text))
    if match := IMPORT_PATH.fullmatch(text):
        return import_policy(**match.groupdict())
    raise InputError(
        f"{unknown('agent', text, AGENT_NAMES)} Or give a trained agent's folder, an SB3 zip or module:name."
    )


def _is_policy(agent: Any, forms_given: bool) -> bool:
    """Whether it takes observations, and not counts and a step."""
    if isinstance(agent, type) or (hasattr(agent, "act") and not forms_given):
        return False
    if hasattr(agent, "predict") or hasattr(agent, "action_chances"):
        return True
    if getattr(agent, "__name__", "") == "predict" and not forms_given:  # its second argument is no step
        return True
    return callable(agent) and takes(agent, 1) and (forms_given or not takes(agent, 2))
