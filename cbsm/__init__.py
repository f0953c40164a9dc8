"""Condition-based sustainable maintenance: when to keep, repair, overhaul or replace a machine.

The names in `__all__` are the public API. Each is loaded when it is first used, so that the
command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cbsm.packages import own_packages

if TYPE_CHECKING:
    from cbsm.features.advise import Belief, recommend, update_belief
    from cbsm.features.backtest.api import Backtest, backtest
    from cbsm.features.crew.api import CrewSimulation, simulate_crew
    from cbsm.features.fit.api import FittedModel, fit
    from cbsm.features.policyfile import load_policy, save_policy
    from cbsm.features.replay.api import Replay, replay
    from cbsm.features.simulate.api import Simulation, simulate
    from cbsm.features.solve import SolveInterrupted, load_model, solve
    from plant.errors import InputError
    from plant.model import Model
    from plant.pomdp import Pomdp
    from policies.advice import Advice
    from policies.alpha import Policy
    from simulators.scenario import Scenario

__all__ = [
    "Advice",
    "Backtest",
    "Belief",
    "CrewSimulation",
    "FittedModel",
    "InputError",
    "Model",
    "Policy",
    "Pomdp",
    "Replay",
    "Scenario",
    "Simulation",
    "SolveInterrupted",
    "backtest",
    "fit",
    "load_model",
    "load_policy",
    "recommend",
    "replay",
    "save_policy",
    "simulate",
    "simulate_crew",
    "solve",
    "update_belief",
]

_HOMES = {
    "cbsm.features.backtest.api": ("Backtest", "backtest"),
    "cbsm.features.advise": ("Belief", "recommend", "update_belief"),
    "cbsm.features.crew.api": ("CrewSimulation", "simulate_crew"),
    "cbsm.features.fit.api": ("FittedModel", "fit"),
    "cbsm.features.policyfile": ("load_policy", "save_policy"),
    "cbsm.features.simulate.api": ("Simulation", "simulate"),
    "cbsm.features.solve": ("SolveInterrupted", "load_model", "solve"),
    "cbsm.features.replay.api": ("Replay", "replay"),
    "plant.errors": ("InputError",),
    "plant.model": ("Model",),
    "plant.pomdp": ("Pomdp",),
    "policies.advice": ("Advice",),
    "policies.alpha": ("Policy",),
    "simulators.scenario": ("Scenario",),
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # a type checker should still reject a name that is not there

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                with own_packages():
                    globals()[name] = getattr(import_module(home), name)
                return globals()[name]
        raise AttributeError(f"module 'cbsm' has no attribute {name!r}")
