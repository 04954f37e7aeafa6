"""Choose among strategies by playing them, on common random numbers that no evaluation uses."""

from collections.abc import Sequence

import numpy as np

from cmlapp_agents.episodes.rollouts import Purpose, episode_returns
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import Strategy
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.solvers.ties import TIE, best_first

FEWEST_EPISODES = 4
_FEWEST_TO_GLIMPSE = 100


def trial(market: Market, strategy: Strategy, episodes: int, seed: int = 0) -> Floats:
    return episode_returns(CompiledAgent("trial", market, strategy), episodes, seed, Purpose.PLANNING)


def clearly_more(returns: Floats, rival: Floats, standard_errors: float = 1) -> bool:
    gain = returns - rival
    return bool(gain.mean() > max(standard_errors * gain.std() / np.sqrt(len(gain)), TIE * abs(rival.mean())))


def winner(market: Market, strategies: Sequence[Strategy], episodes: int) -> int:
    """The index of the best, from about so many episodes at most. The first keeps its place unless clearly beaten.

    A short round drops the challengers that have no hope. Each later one plays new episodes, and drops the worse half.
    """
    rounds = max(1, (len(strategies) - 1).bit_length())
    returns = {index: np.empty(0) for index in range(len(strategies))}
    if (glimpse := episodes // (16 * len(strategies))) >= _FEWEST_TO_GLIMPSE:
        returns = {index: trial(market, strategy, glimpse, rounds) for index, strategy in enumerate(strategies)}
        leader = max(returns.values(), key=np.mean)
        returns = {
            strategy: returns[strategy]
            for strategy in returns
            if not (strategy and clearly_more(leader, returns[strategy], 5))
        }
    for seed in range(rounds):
        if len(returns) == 1:
            return 0
        each = max(FEWEST_EPISODES, episodes // (rounds * len(returns)))
        returns = {index: np.append(returns[index], trial(market, strategies[index], each, seed)) for index in returns}
        challengers = list(returns)[1:]
        challengers = [challengers[place] for place in best_first([returns[index].mean() for index in challengers])]
        returns = {index: returns[index] for index in [0, *challengers[: (len(challengers) + 1) // 2]]}
    return challengers[0] if clearly_more(returns[challengers[0]], returns[0]) else 0
