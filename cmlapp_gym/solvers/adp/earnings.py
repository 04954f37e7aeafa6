"""What the learned policy earns, with the luck taken out.

Each step counts as its backup, less the learned value of the state that did follow. On average that is the step's
profit, whatever the network's errors, so the sum over an episode has the mean of its profit. The better the network,
the less noise is left.
"""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import Advance
from cmlapp_gym.solvers.adp.network import Network
from cmlapp_gym.solvers.adp.outlook import Outlook, after, goes_on


def earnings_from(
    network: Network, states: States, rng: np.random.Generator, advance: Advance = lambda _: None
) -> Floats:
    """Of one episode from each of these states. ``advance`` is told of each step."""
    rows = np.arange(len(states.steps))
    earned = np.zeros(len(rows))
    while len(rows):
        outlook = Outlook(network, states)
        backup = outlook.back_up(outlook.best_rankings())
        outcomes = outlook.sample(backup.chances, rng.random(len(earned))[rows])
        earned[rows] += backup.value - outlook.value_after(outcomes)
        going_on = goes_on(network.market, states, outcomes)
        states, rows = after(states, outcomes).among(going_on), rows[going_on]
        advance(1)
    return earned


def earnings_after(network: Network, states: States, outcomes: Ints, rng: np.random.Generator) -> Floats:
    """Likewise, once the next customer has done this."""
    earned, going_on = np.zeros(len(outcomes)), goes_on(network.market, states, outcomes)
    earned[going_on] = earnings_from(network, after(states, outcomes).among(going_on), rng)
    return earned
