"""Let thin evidence borrow from the rest of the log, by priors that are fitted to it.

Choosing the best of many noisy estimates picks the luckiest. Posterior means do not have that fault.
"""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_shop.fitting.estimation import Estimate, Estimator, Prior
from cmlapp_shop.fitting.population import Population, population_of, population_of_segments

_ROUNDS = 2


def shrunk(estimator: Estimator, estimate: Estimate, traits: Floats) -> tuple[Estimate, Population]:
    """Its appeals and visibilities are posterior means. ``traits`` has a row for each appeal, led by a 1."""
    likelihood, layout = estimator.likelihood, estimator.likelihood.layout
    influence = bool(estimate.free[layout.influence].any())
    kinds = {
        "appeal": traits,
        "visibility": np.column_stack([np.ones(len(layout.positions)), np.log(layout.positions)]),
    }
    # Plain estimates of what was never picked lie so low that the likelihood is flat around them.
    precision = np.where(layout.vector(False, appeal=True, past=True, visibility=True), 0.5, estimator.vague.precision)
    estimate = estimator.maximise(
        estimate.parameters, influence=influence, prior=estimator.vague._replace(precision=precision)
    )
    for _ in range(_ROUNDS):
        parameters = estimate.parameters
        centre, precision = estimator.vague.centre.copy(), estimator.vague.precision.copy()
        curvature = likelihood.curvature(parameters)
        slope = likelihood(parameters)[1]
        populations = {}
        for kind, predictors in kinds.items():
            block = getattr(layout, kind)
            held = 1e6 * ~estimate.free[block]  # what fixes the scale is known
            evidence = (
                np.maximum(curvature[block] + slope[block], 0) + held,
                (curvature[block] + held) * np.exp(-parameters[block]),
            )
            if kind == "appeal" and layout.segments > 1:
                populations[kind], variance = population_of_segments(*map(layout.appeals, (*evidence, predictors)))
            else:
                populations[kind], variance = population_of(*evidence, predictors, kind)
            # The parameter is the logarithm of the posterior mean, which lies half a variance above its median.
            centre[block] = predictors @ populations[kind].slopes + variance / 2
            precision[block] = 1 / (populations[kind].taste or populations[kind].variance)
        taste, shared = populations["appeal"].taste, populations["appeal"].variance - populations["appeal"].taste
        coupling = shared / taste / (taste + layout.segments * shared) if taste else 0.0
        estimate = estimator.maximise(parameters, influence=influence, prior=Prior(centre, precision, coupling))
    return estimate, populations["appeal"]


def beta_prior(successes: Floats, tries: Floats) -> tuple[float, float]:
    """The mean of the products' rates, and the tries that it is worth: averaged over what the counts allow."""
    from scipy.special import betaln  # slow to import

    pairs, times = np.unique(np.column_stack([successes, tries - successes])[tries > 0], axis=0, return_counts=True)
    mean, worth = float(successes.sum() + 0.5) / float(tries.sum() + 1), np.geomspace(1, 1000, 40)[:, None]
    for _ in range(3):
        shapes = mean * worth, (1 - mean) * worth
        by_pair = betaln(shapes[0] + pairs[:, 0], shapes[1] + pairs[:, 1]) - betaln(*shapes)
        fit = by_pair @ times - np.log(worth[:, 0]) / 2
        trials = float(np.exp(np.average(np.log(worth[:, 0]), weights=np.exp(fit - fit.max()))))
        trust = 1 / (trials + tries)
        mean = float((trust @ successes + 0.5 * trust.min()) / (trust @ tries + trust.min()))
    return mean, trials


def normal_posterior(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Means and standard deviations, from values that are seen with these errors."""
    between = max(values.var() - np.mean(errors**2), values.var() / 4, np.mean(errors**2) / 4)
    kept = between / np.maximum(between + errors**2, 1e-300)
    return np.where(errors > 0, values.mean() + kept * (values - values.mean()), values), errors * np.sqrt(kept)
