"""Fit a market to a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, TooLargeError, brief
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.estimated import Kind, Remark, thin_remark
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import Advance, progress_bar
from cmlapp_gym.runtime.threads import one_blas_thread
from cmlapp_gym.solvers.one_step import best_display
from cmlapp_gym.tables.table import TableOptions, has_column
from cmlapp_shop.catalogues.price_list import read_price_list
from cmlapp_shop.fitting.attributes import (
    Attribute,
    as_traits,
    at_present_prices,
    attributes_of,
    backward_price,
    checked_names,
    effects_of,
    header_of,
    with_effects,
)
from cmlapp_shop.fitting.cautions import cautions
from cmlapp_shop.fitting.checking import Check, run_checks
from cmlapp_shop.fitting.estimation import Estimate, Estimator, layout_of
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.fitting.explanations import Explanation, explanations
from cmlapp_shop.fitting.fitted_market import FitOptions, fitted_market, names_of, product_traits, rules_of
from cmlapp_shop.fitting.holdout import Holdout
from cmlapp_shop.fitting.likelihood import Likelihood, visits_behind
from cmlapp_shop.fitting.population import Population
from cmlapp_shop.fitting.posterior import Posterior
from cmlapp_shop.fitting.sales import conversion_of
from cmlapp_shop.fitting.scrolling import reach_of
from cmlapp_shop.fitting.segment_estimates import traits_by_segment
from cmlapp_shop.fitting.shrinkage import shrunk
from cmlapp_shop.logs.log import Log, read_log
from cmlapp_shop.logs.rows import LogOptions
from cmlapp_shop.logs.schemas import FIELDS, LOG

MOST_PRODUCTS = 500_000
MOST_APPEALS = 200_000  # with segments
_OF_A_CATALOGUE = ("name", "price", "cost", "sale_price", "status", "pin", "category")


@dataclass(frozen=True, eq=False)
class Fit:
    """A market estimated from a log."""

    market: Market
    visits: int
    highest_count: int  # in the log; beyond it the influence is extrapolated
    log_likelihood_per_visit: float
    holdout_log_likelihood_per_visit: float | None
    # by field: arrays for appeal, visibility, conversion and profit; strength and exponent; any effects and segments
    stderr: Mapping[str, Any]
    # the two log-likelihoods of the plain models "appeal only", "no influence", "no position" and "full"
    models: Mapping[str, tuple[float, float | None]]
    warnings: tuple[str, ...]
    effects: Mapping[str, float]  # by attribute: one more of it multiplies an appeal by exp(effect)
    evidence: Evidence = field(repr=False)
    remarks: Sequence[Remark] = field(repr=False)  # the warnings, but for those of the checks


def fit_market(
    log: Any,
    *,
    catalogue: Any = None,
    holdout: Any = None,
    attributes: Sequence[str] = (),
    segment: str | None = None,
    events: Mapping[str, str] | None = None,
    horizon: int | None = None,
    shrink: bool = True,
    include_unseen: bool = False,
    share_who_picked: float | None = None,
    scrolling: bool = True,
    pin: Mapping[str, int] | None = None,
    category: Mapping[str, str] | None = None,
    category_cap: int | Mapping[str, int] | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate appeals, visibilities, conversions and a power influence, and how well each is known.

    Args:
        log: a file or a frame, as ``catalogue`` and ``holdout`` are too.
        catalogue: names and profits.
        holdout: a log to score, not to fit.
        attributes: columns that act on appeal, such as a badge; ``"log:NAME"`` takes the logarithm first. A price
            that varies is used unasked, as ``"log:price"``.
        segment: the column that names each visit's kind of customer. Each kind gets its own appeals, conversions and
            demand, which lean on what all share.
        events: for a log of events, what each unusual word means: ``"shown"``, ``"picked"``, ``"bought"`` or
            ``"ignored"``.
        horizon: the market's. By default the visits in a world, at most 1,000.
        shrink: whether thin evidence borrows from the rest of the log. False gives plain maximum likelihood, with one
            appeal for the whole log.
        include_unseen: whether the catalogue's products that the log never shows are included, on the prior.
        share_who_picked: for a log of buyers only, their share of all visitors.
        scrolling: whether displays of varying length were cut short by scrolling. False if the shop showed fewer.
        pin: with ``category`` and ``category_cap``, the rules for the market to keep, by name. The catalogue may give
            pins and categories too.
        columns: like the other reading options, as for ``Market.load``. ``name``, ``price``, ``cost`` and
            ``status`` are the catalogue's, and so is ``profit`` if there is one, and a ``stock`` that the log lacks.
    """
    if horizon is not None:
        checks.whole("horizon", horizon, 1, checks.LONGEST_HORIZON)
    if share_who_picked is not None:
        checks.number("share_who_picked", share_who_picked, checks.Range(1e-9, 1))
    if not isinstance(segment, str | None) or segment == "":
        raise InputError(f"segment must be the header of a column, not {brief(segment)}")
    if include_unseen and (catalogue is None or not shrink):
        raise InputError("unseen products come from a catalogue and rest on the prior, so they need both")
    for_log, attributes = dict(columns or {}), checked_names(attributes)
    for name in for_log:
        checks.option("field", name, (*FIELDS, *_OF_A_CATALOGUE))
    listed = () if catalogue is None else ("profit", *_OF_A_CATALOGUE)
    for_catalogue = TableOptions({name: for_log.pop(name) for name in listed if name in for_log}, encoding, decimal)
    table = TableOptions(for_log, encoding, decimal, sheet)
    if catalogue is not None and "stock" in for_log and not has_column(log, LOG, table, for_log["stock"]):
        for_catalogue = for_catalogue._replace(columns={**(for_catalogue.columns or {}), "stock": for_log.pop("stock")})
    headers = list(map(header_of, attributes))
    options = LogOptions(table, events or {}, headers, segment)
    logs = read_log(log, options), None if holdout is None else read_log(holdout, options)
    prices = None if catalogue is None else read_price_list(catalogue, for_catalogue, logs[0].names, headers)
    rules = {"pin": pin, "category": category, "category_cap": category_cap}
    fit_options = FitOptions(prices, horizon, shrink, include_unseen, share_who_picked, scrolling, attributes, rules)
    return fit_log(*logs, fit_options, progress)


def fit_log(log: Log, holdout: Log | None, fit_options: FitOptions, progress: bool) -> Fit:
    if not log.chosen.any():
        raise InputError(f"{log.label} has no pick at all, so there is nothing to fit")
    if len(log.names) > MOST_PRODUCTS:
        raise TooLargeError(f"{log.label} has {len(log.names):,} products, and a fit takes {MOST_PRODUCTS:,}")
    if len(log.segments) * len(log.names) > MOST_APPEALS:
        sizes = f"{len(log.segments)} segments of {len(log.names):,} products"
        raise TooLargeError(f"{log.label} has {sizes}, and a fit takes {MOST_APPEALS:,} such appeals")
    if fit_options.share_who_picked is not None and not log.picked.all():
        raise InputError(f"{log.label} has visits without a pick, so it tells the share who picked by itself")
    names = names_of(log, fit_options)
    traits, rules = product_traits(log, names, fit_options), rules_of(log, names, fit_options.prices, fit_options.rules)
    with one_blas_thread(), progress_bar("fit", 1, progress) as advance:
        attributes, estimator, models, on_attributes = _plain_models(log, names, fit_options, advance)
        traits = traits_by_segment(log, np.column_stack([traits, *as_traits(attributes)]))
        log = at_present_prices(estimator.likelihood.log, attributes)
        held_out = (
            Holdout(with_effects(holdout, attributes, names), log, estimator.likelihood.layout) if holdout else None
        )
        best, *rivals = explanations(estimator, models["no influence"], models["full"], fit_options.shrink)
        advance(0.2)
        estimate, posterior, population = _refined(best, traits, fit_options.shrink)
        posteriors = [posterior, *(_refined(rival, traits, fit_options.shrink)[1] for rival in rivals)]
        conversion = conversion_of(log, len(names), fit_options.shrink)
        reach = reach_of(log) if fit_options.scrolling else None
        market, stderr, assumptions = fitted_market(
            log, estimate.parameters, posterior, conversion, reach, names, traits, population, fit_options
        )
        market = market.replace(**rules)
        doubts = fit_options.prices.doubts if fit_options.prices else ()
        evidence = Evidence(
            market, best._replace(estimate=estimate), posteriors, conversion, reach, fit_options.shrink, doubts
        )
        checked = run_checks(evidence, best_display(market))

    effects = effects_of(attributes, estimate, posterior, population)
    if effects:
        stderr["effects"] = {name: error for name, (_, error) in effects.items()}
    on_attributes += [
        f"{brief(each.name)} never varies within a product, so it cannot be told from the appeals, and has no effect."
        for each in attributes
        if each.name not in effects
    ]
    assumptions += map(Remark, on_attributes)

    def scores(model: Estimate) -> tuple[float, float | None]:
        later = held_out.per_visit(model.layout, model.parameters) if held_out else None
        return model.log_likelihood / float(log.weight.sum()), later

    notes = [*log.notes, *(fit_options.prices.notes if fit_options.prices else ())]
    notes += [*holdout.notes, *held_out.warnings] if holdout and held_out else []
    if holdout and holdout.counted and market.influenced and not (log.world.any() or holdout.world.any()):
        notes.append(f"{holdout.label}: its counts start from 0. If it continues the first, give it a downloads column")
    remarks = [*assumptions, *thin_remark(market), *cautions(evidence), *(Remark(note, Kind.READING) for note in notes)]
    market = market.replace(warnings=all_warnings(checked, remarks))
    return Fit(
        market,
        round(visits_behind(log) if log.is_of_impressions else log.visits),
        int(log.downloads.max()),
        *scores(estimate),
        stderr,
        {name: scores(model) for name, model in models.items()},
        market.warnings,
        {name: effect for name, (effect, _) in effects.items()},
        evidence,
        remarks,
    )


def all_warnings(checked: Sequence[Check], remarks: Sequence[Remark]) -> list[str]:
    """How the files were read comes last."""
    failed = [Remark(check.detail) for check in checked if not check.passed]
    return list(dict.fromkeys(map(str, sorted([*remarks, *failed], key=lambda remark: remark.kind is Kind.READING))))


def _plain_models(
    log: Log, names: list[str], fit_options: FitOptions, advance: Advance
) -> tuple[list[Attribute], Estimator, dict[str, Estimate], list[str]]:
    """With the attributes that they keep, and what there is to say of those."""
    attributes, remarks = attributes_of(log, names, fit_options.attributes, fit_options.prices), []
    while True:
        log = with_effects(log, attributes, names)
        models = (estimator := Estimator(Likelihood(log, layout_of(log)))).models(advance)
        if not (price := backward_price(attributes, models["no influence"])):
            break
        attributes = [each for each in attributes if each is not price]
        remarks.append(
            f"Dearer seems to sell better, as when prices follow demand. So the effect of {brief(price.name)} is left "
            "out, and each appeal is its mean over the log's prices."
        )
    if attributes and attributes[-1].name not in fit_options.attributes:
        logged = "mean prices, since each visit has its own" if attributes[-1].at_mean else "last prices"
        source = "the catalogue's prices, or else " * bool(fit_options.prices) + f"the log's {logged}"
        remarks.append(f"Prices vary, so they are taken to act on appeal. The market is at {source}.")
    return attributes, estimator, models, remarks


def _refined(explanation: Explanation, traits: Floats, shrink: bool) -> tuple[Estimate, Posterior, Population | None]:
    estimator, estimate = explanation.estimator, explanation.estimate
    if not shrink:
        return estimate, Posterior(estimator, estimate), None
    traits = traits[:, : estimate.layout.products].reshape(-1, traits.shape[-1])
    estimate, population = shrunk(estimator, estimate, traits)
    away = (estimate.parameters - estimate.prior.centre)[estimate.layout.appeal]
    posterior = Posterior(estimator, estimate, population.errors(traits, away))
    mean = posterior.mean
    return estimate._replace(parameters=mean, log_likelihood=estimator.likelihood(mean)[0]), posterior, population
