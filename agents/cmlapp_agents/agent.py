"""What an agent is."""

import copy
import warnings
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym import InputError, InputWarning, Market
from cmlapp_gym.envs.simulator import Simulator
from cmlapp_gym.errors import brief
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import checked_states, display_rows, is_plain_state, require_same_shape
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States

_HUGE_BATCH = 2**18  # then one batch mostly holds all episodes, and none starts with the memory of another


class Needs(NamedTuple):
    """What whoever plays or evaluates an agent must know of it."""

    deterministic: bool = True
    is_ours: bool = True  # False for a user's, which may keep a memory without saying so
    takes_batches: bool = True  # False for one that is handed a state at a time
    largest_batch: int = 1024  # to ask about at once
    learns: bool = False  # whether it goes by the evidence in a market that hides something
    reads_last_visit: bool = False  # then the counts and the step do not settle what it shows
    remembers: bool = False  # whether one of ours keeps a memory of each episode
    known_options: int = 0  # if it samples by chances that it tells, the number of actions that it chooses among

    @property
    def has_exact_value(self) -> bool:
        return self.deterministic or self.known_options > 0

    @property
    def sequential_steps(self) -> bool:
        """Whether it must be asked as an environment asks: about all worlds of a batch at every step."""
        return self.remembers or not (self.is_ours or self.deterministic)


class Agent:
    """A policy for one market. ``make_agent`` returns these."""

    needs = Needs()

    def __init__(self, name: str, market: Market) -> None:
        self.name, self.market = name, market

    @property
    def deterministic(self) -> bool:
        return self.needs.deterministic

    @deterministic.setter
    def deterministic(self, deterministic: bool) -> None:
        self.needs = self.needs._replace(deterministic=deterministic)

    @property
    def believed_market(self) -> Market:
        """The one whose evidence it is given."""
        return self.market

    def mark_stateful(self) -> None:
        """For a user's agent that has answered one state in two ways."""
        largest_batch = _HUGE_BATCH if self.needs.takes_batches else 1
        self.needs = self.needs._replace(deterministic=False, known_options=0, largest_batch=largest_batch)
        warnings.warn(
            f"{self.name} does not go by the state alone, so it keeps a memory or draws random numbers. It gets "
            "no exact value, and is played step by step. A memory must clear itself when an episode starts.",
            InputWarning,
            3,
        )

    def act(
        self, downloads: ArrayLike, step: ArrayLike, *, misses: ArrayLike | None = None, segment: Any = None
    ) -> Ints:
        """The `ranking` action at these counts after ``step`` customers; or a row of them for a batch.

        An agent that learns also takes each product's ``misses``: its picks that did not sell. For all the
        evidence, and for the values of a shown draw, use ``act_in``. A personalised market needs the arriving
        customer's ``segment``, by name or index.
        """
        market = self.market
        is_plain = market.is_plain and segment is None and is_plain_state(market, downloads)
        if is_plain and type(step) is int and 0 <= step < market.horizon:
            ranking = self._act_plainly(downloads, step)  # type: ignore[arg-type]
            if ranking is not None:
                return ranking
        states, single = checked_states(market, downloads, step, misses, segment)
        if self.needs.learns and misses is None and states.steps.any():
            warnings.warn(
                f"{self.name} is given only sales, so it takes every pick for one. Give misses, or use act_in.",
                InputWarning,
                2,
            )
        rankings = self.rankings(states)
        return rankings[0] if single else rankings

    def act_in(self, env: Any) -> Any:
        """What this agent would do now in an environment, single or vector, as an action of that environment."""
        inner = env.unwrapped
        if isinstance(inner, gym.Env):
            return self.actions_in(inner.get_wrapper_attr("simulator"))[0]
        simulators = [inner.simulator] if hasattr(inner, "simulator") else inner.get_attr("simulator")
        return np.concatenate([self.actions_in(simulator) for simulator in simulators])

    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        """A quick way for one state whose counts may still be out of range; None to go the usual way."""
        return None

    def for_episodes(self, seed: int) -> "Agent":
        """The agent to play one batch of episodes: a copy, if it has a memory or random numbers of its own.

        ``seed`` is the first episode's stream.
        """
        return self

    def rankings(self, states: States) -> Ints:
        """Tidy rankings for checked states."""
        raise NotImplementedError

    def random_display(self, states: States) -> RandomDisplay:
        """The chances of its displays, if it has an exact value."""
        return RandomDisplay.certain(self.rankings(states))

    def actions_in(self, simulator: Simulator) -> Any:
        require_same_shape(self.name, self.market, simulator.market)
        market, states = simulator.market, simulator.states()
        there = matching_products(self.market, market)
        ours = states.of_products(there)
        can_use_the_evidence = states.known and not self.is_a_users_class and market.reordered(there) == self.market
        if self.needs.reads_last_visit or can_use_the_evidence:
            rankings = self.rankings(ours)
        else:
            rankings = self.act(ours.downloads, ours.steps, **segment_for(self, market, states))
        rankings = np.append(there, market.n_products)[display_rows(self.market, rankings, ours.downloads)]
        return simulator.interface.actions_for(market.allowed.repaired(rankings, states.downloads), states)

    @property
    def is_a_users_class(self) -> bool:
        return type(self).act is not Agent.act

    def __repr__(self) -> str:
        return f"<Agent {self.name!r} for {self.market!r}>"


class Wrapper(Agent):
    """Plays an inner agent. It needs what that one needs, but for the ``changes``."""

    def __init__(self, inner: Agent, market: Market, **changes: Any) -> None:
        super().__init__(inner.name, market)
        self.inner, self.needs = inner, inner.needs._replace(**changes)

    def around(self, inner: Agent) -> Self:
        twin = copy.copy(self)
        twin.inner = inner
        return twin

    def for_episodes(self, seed: int) -> Agent:
        return self.around(self.inner.for_episodes(seed))

    def rankings(self, states: States) -> Ints:
        return self.inner.rankings(states)


def matching_products(made_for: Market, other: Market) -> Ints:
    """The index in ``other`` of each of our products: by name if both have the same names, else in order."""
    if made_for is other or made_for.name == other.name or set(made_for.name) != set(other.name):
        return np.arange(made_for.n_products)
    index = {name: number for number, name in enumerate(other.name)}
    return np.array([index[name] for name in made_for.name])


def segment_for(agent: Agent, other: Market, states: States) -> dict[str, Ints]:
    """The keyword by which ``act`` learns who arrives in ``other``. Segments match by name."""
    if not agent.market.personalised:
        return {}
    names = agent.market.audience.names
    if states.segments is None or not set(other.audience.names) <= set(names):
        raise InputError(f"{agent.name} must see each customer's segment, as one of {', '.join(map(brief, names[:5]))}")
    return {"segment": np.array([names.index(name) for name in other.audience.names])[states.segments]}


def require_fitting(name: str, made_for: Market, other: Market) -> None:
    """A network, or the evidence of an agent that learns, knows products by their places."""
    require_same_shape(name, made_for, other)
    if (np.diff(matching_products(made_for, other)) < 0).any():
        raise InputError(f"{name} was made for these products in another order")
    ours, theirs = made_for.audience.names, other.audience.names
    if made_for.personalised and other.personalised and ours != theirs and set(ours) == set(theirs):
        raise InputError(f"{name} was made for these segments in another order")
