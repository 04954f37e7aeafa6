"""Trained agents against greedy, fixed, the planner, static and no-influence, across training seeds."""

from dataclasses import replace
from pathlib import Path

from cmlapp_agents.installation import require_train_extra
from cmlapp_experiments.report.content import Report
from cmlapp_experiments.report.figures import percent
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_experiments.sweeps.page import sweep_report
from cmlapp_experiments.sweeps.plan import plan
from cmlapp_experiments.sweeps.sweep import run_sweep

BASELINES = ["greedy", "fixed", "planner", "static", "no-influence"]
FULL = {"markets": ["small", "retail"], "agents": ["ppo", "a2c", *BASELINES], "steps": 500_000}
QUICK = {"markets": [{"market": "small", "horizon": 12}], "agents": ["ppo", *BASELINES], "steps": 10_000}


def run(settings: Settings) -> Report:
    require_train_extra()
    seeds = [settings.seed + offset for offset in range(2 if settings.quick else 5)]
    entries = plan({**(QUICK if settings.quick else FULL), "seeds": seeds}, Path())
    swept = run_sweep(entries, settings.out, settings.workers, settings.scheduler, settings.progress)
    report = sweep_report("Learned policies against the baselines", entries, swept)
    if swept.failed:
        return report

    def share(agent: str) -> str:
        shares = [mean["share"] for mean in report.data["means"] if mean["agent"] == agent]
        return percent(sum(shares) / len(shares))

    finding = (
        f"Over {len(seeds)} training seeds, PPO earns {share('ppo')} of the optimum or bound on average, against "
        f"{share('planner')} for the planner, {share('fixed')} for fixed, {share('greedy')} for greedy "
        f"and {share('no-influence')} without influence."
    )
    return replace(report, finding=finding)


if __name__ == "__main__":
    run_as_script("learned")
