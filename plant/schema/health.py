"""The part of a monitor's table that makes it a learnt health index."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, StrictInt, model_validator

from plant.errors import InputError
from plant.forest import children_of
from plant.formats.documents import LARGEST_NUMBER, Number, Section, faults_at
from plant.schema.fields import Faults
from plant.schema.readings import ReadingSection
from plant.trends import VIEWS

MOST_TREES, MOST_NODES, MOST_LOADS, MOST_POINTS = 2000, 20_000, 8, 256
LONGEST_CONFIRMATION = 24

_Finite = Annotated[float, Field(strict=True, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]


class TreeSection(Section):
    splits: list[Annotated[StrictInt, Field(ge=0)]] = Field(max_length=MOST_NODES)
    values: list[_Finite]

    @model_validator(mode="after")
    def _is_one_tree(self) -> Self:
        if len(self.splits) != len(self.values):
            raise InputError("needs as many values as splits; fit the model again")
        children_of(self.splits)
        return self


class LoadSection(ReadingSection):
    at: list[Number] = Field(min_length=2, max_length=MOST_POINTS)
    effects: dict[str, list[Number]]

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if any(low >= high for low, high in pairwise(self.at)):
            raise faults_at([(("at",), "must rise from each to the next")])
        if wrong := [name for name, curve in self.effects.items() if len(curve) != len(self.at)]:
            fault = f"needs {len(self.at)} numbers, one for each load of `at`"
            raise faults_at((("effects", name), fault) for name in wrong)
        return self


class ForestSection(Section):
    fast: Annotated[Number, Field(ge=1)]
    slow: Annotated[Number, Field(ge=1)]
    confirm: Annotated[StrictInt, Field(ge=1, le=LONGEST_CONFIRMATION)] = 1
    sensors: Annotated[StrictInt, Field(ge=1)]
    failures: Annotated[StrictInt, Field(ge=1)]
    loads: dict[str, LoadSection] = Field(default_factory=dict, max_length=MOST_LOADS)
    blends: list[list[_Finite]] = Field(default_factory=list, max_length=MOST_TREES)
    trees: list[TreeSection] = Field(min_length=1, max_length=MOST_TREES)

    def faults_beside(self, inputs: Mapping[str, object]) -> Faults:
        """The trees know their inputs by position, so none can be added or taken away."""
        features = VIEWS * len(inputs) + len(self.loads) + 1
        if len(inputs) != self.sensors:
            remedy = "to change them, fit the model again with --sensors"
            yield (), f"was learnt from {self.sensors} input(s), not {len(inputs)}; {remedy}"
        elif any(len(weights) != features for weights in self.blends):
            yield ("blends",), f"need a weight for each of the {features} features"
        elif max(max(tree.splits) for tree in self.trees) > (most := features + len(self.blends)):
            yield ("trees",), f"split on more than the {most} features; fit the model again"
        for name, load in self.loads.items():
            if name.strip().casefold() in map(str.casefold, inputs):
                yield ("loads", name), "is an input too; fit the model again"
            for sensor in sorted(load.effects.keys() - inputs.keys()):
                yield ("loads", name, "effects", sensor), "is no input of this monitor"
