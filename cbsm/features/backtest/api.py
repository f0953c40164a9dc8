"""Would it have paid? A fitted policy against the simple rules, on a plant's own history."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from cbsm.display.terminal import say
from cbsm.features.backtest import text as words
from cbsm.features.backtest.account import Score
from cbsm.features.backtest.folds import Validation, cross_validate
from cbsm.features.fit.options import Keywords, options_from
from cbsm.features.fit.sources import FilePath
from plant.model import Model
from plant.modelfile import read_model


class Backtest:
    """`policies` has pomdp, threshold, cautious_limit, age, run_to_failure and perfect_foresight.

    With a base model that can fail, it also has base: that model as it stands.
    `verdict` says in a sentence whether the policy pays, and `notes` what was dropped or assumed.
    """

    def __init__(self, run: Validation) -> None:
        self.policies: dict[str, Score] = run.policies
        self.verdict: str = words.verdict(run)
        self.notes: tuple[str, ...] = run.notes
        self._run = run

    def fields(self) -> dict[str, Any]:
        """What `cbsm backtest --json` prints."""
        return words.summary(self._run)

    def show(self) -> None:
        """Print the comparison."""
        say(f"{words.setting(self._run)}\n")
        words.grid(self._run).show()
        details = (words.warnings, words.forecast, words.rules)
        say("\n".join(["", self.verdict, *(sentences(self._run) for sentences in details)]))

    def save_report(self, path: FilePath) -> None:
        """Write one self-contained HTML page."""
        from cbsm.features.backtest.page import backtest_page  # loads matplotlib

        backtest_page(self._run).write(Path(path))


def backtest(
    *histories: FilePath,
    folds: int = 5,
    seed: int = 0,
    deals: int = 1,
    base: Model | FilePath | None = None,
    workers: int | None = None,
    progress: Callable[[float], None] | None = None,
    reading: Callable[[str], None] | None = None,
    **keywords: Unpack[Keywords],
) -> Backtest:
    """Replay each machine under rules fitted without it. The keywords are `cbsm backtest`'s flags.

    `reading` is told how the reading of large files goes, and `progress` the share of the folds
    that is done. `workers` is the number of processes.
    """
    options = options_from(keywords)
    if base is not None and not isinstance(base, Model):
        base = read_model(Path(base))
    settings, lives = options.settings(base), options.lives(histories, base, reading)
    run = cross_validate(
        lives, settings, folds=folds, seed=seed, deals=deals, workers=workers, progress=progress
    )
    return Backtest(run)
