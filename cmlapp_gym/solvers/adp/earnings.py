"""What the learned policy earns, with the luck taken out.

Each step counts as its backup, less the learned value of the state that did follow. On average that is the step's
profit, whatever the network's errors, so the sum over an episode has the mean of its profit. The better the network,
the less noise is left.
"""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import Advance
from cmlapp_gym.solvers.adp.network import Network
from cmlapp_gym.solvers.adp.outlook import Outlook, after


def earnings_from(network: Network, states: States, rng: np.random.Generator, advance: Advance) -> Floats:
    """Of one episode from each of these states. ``advance`` is told of each step."""
    market, rows = network.market, np.arange(len(states.steps))
    earned = np.zeros(len(rows))
    while len(rows):
        outlook = Outlook(network, states)
        backup = outlook.back_up(outlook.best_rankings())
        outcomes = outlook.sample(backup.chances, rng.random(len(rows)))
        earned[rows] += backup.value - outlook.value_after(outcomes)
        goes_on = (outcomes <= market.n_products) & (states.steps + 1 < market.horizon)
        states, rows = after(states, outcomes).among(goes_on), rows[goes_on]
        advance(1)
    return earned
