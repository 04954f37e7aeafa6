"""Choose among rules by playing them, on common random numbers that no evaluation uses."""

from collections.abc import Sequence

import numpy as np

from cmlapp_agents.rollouts import Purpose, episode_returns
from cmlapp_agents.rules.rule import Rule, RuleAgent
from cmlapp_gym import Market
from cmlapp_gym.kernels.model import Floats

FEWEST_EPISODES = 4


def trial(market: Market, rule: Rule, episodes: int, seed: int = 0) -> Floats:
    return episode_returns(RuleAgent("trial", market, rule), episodes, seed, Purpose.PLANNING)


def clearly_more(returns: Floats, rival: Floats) -> bool:
    gain = returns - rival
    return bool(gain.mean() > gain.std() / np.sqrt(len(gain)))


def winner(market: Market, rules: Sequence[Rule], episodes: int) -> int:
    """The index of the best rule, from about so many episodes in all. The first keeps its place unless clearly beaten.

    Each round plays new episodes, and drops the worse half of the challengers.
    """
    rounds = max(1, (len(rules) - 1).bit_length())
    returns = {index: np.empty(0) for index in range(len(rules))}
    for seed in range(rounds):
        each = max(FEWEST_EPISODES, episodes // (rounds * len(returns)))
        returns = {index: np.append(own, trial(market, rules[index], each, seed)) for index, own in returns.items()}
        challengers = sorted(list(returns)[1:], key=lambda index: -returns[index].mean())
        returns = {index: returns[index] for index in [0, *challengers[: (len(challengers) + 1) // 2]]}
    best = challengers[0] if challengers else 0
    return best if clearly_more(returns[best], returns[0]) else 0
