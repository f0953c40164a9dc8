"""From a plant's history to a model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from cbsm.display.terminal import say
from cbsm.features.fit import text as words
from cbsm.features.fit.options import Keywords, options_from
from cbsm.features.fit.sources import FilePath, model_in_service
from learning.fit.modeltext import datasheet_text, model_text
from learning.fit.outcome import Fit
from learning.revision import Revision, revise
from plant.errors import InputError
from plant.formats.files import write_atomically
from plant.model import Model
from plant.modelfile import read_model


class FittedModel:
    """`model` is ready for `solve`, and `notes` says what was dropped or assumed."""

    def __init__(self, outcome: Fit | Revision) -> None:
        self.model: Model = outcome.model
        self.notes: tuple[str, ...] = outcome.notes
        self._outcome = outcome

    def fields(self) -> dict[str, Any]:
        """What `cbsm fit --json` prints."""
        return words.summary(self._outcome)

    def show(self) -> None:
        """Print what was read, what was chosen and how well it fits."""
        say("\n".join(words.account(self._outcome)))
        if isinstance(self._outcome, Fit) and (calibration := self._outcome.calibration):
            say(f"\n{words.calibration_title(calibration)}")
            words.calibration_grid(calibration).show()

    def save(self, path: FilePath) -> None:
        """Write a commented model file, with the account of the fit at its head."""
        heading = [*words.account(self._outcome), *(f"Note: {note}." for note in self.notes)]
        if isinstance(self._outcome, Revision):
            text = datasheet_text(self.model.file.datasheet or {}, heading)
        else:
            text = model_text(self.model, heading, self._outcome.learnt)
        write_atomically(Path(path), text)


def fit(
    *histories: FilePath,
    base: Model | FilePath | None = None,
    regular_cost: float | None = None,
    overhaul_cost: float | None = None,
    progress: Callable[[str], None] | None = None,
    **keywords: Unpack[Keywords],
) -> FittedModel:
    """Learn a model from tables or audit databases. The keywords are `cbsm fit`'s flags.

    The same files give the same model.
    """
    options = options_from(keywords)
    if base is None:
        base = model_in_service(*histories)
    elif not isinstance(base, Model):
        base = read_model(Path(base))
    settings = options.settings(base, regular=regular_cost, overhaul=overhaul_cost)
    lives = options.lives(histories, base, progress)
    if base is not None and base.file.datasheet is not None:
        if settings.states or settings.levels:
            raise InputError(
                "--states and --levels: a datasheet model sets its own; leave them out"
            )
        return FittedModel(revise(base, lives, settings))

    from learning.fit.pipeline import fit as learn  # loads numba and scipy

    return FittedModel(learn(lives, settings, progress))
