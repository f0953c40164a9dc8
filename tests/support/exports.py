"""One invented history, tests/cases/exports/ref.csv, to be written again in other shapes."""

import csv

import numpy as np

from cbsm.features.fit.options import options_from
from tests.support.needs import ROOT

EXPORTS = ROOT / "tests/cases/exports"
LOG = EXPORTS / "log.csv"
ROWS = list(csv.reader((EXPORTS / "ref.csv").read_text().splitlines()))[1:]
MACHINES = ["P101", "P102", "P103"]
SENSORS = {"vib": 2, "temp": 3}


def write(path, header, rows, separator=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        writer.writerows([*([header.split(",")] if header else []), *rows])
    return path


def lives_of(*histories, **keywords):
    return options_from(keywords).lives(histories)


def outline(lives):
    return [
        (
            life.machine,
            len(life),
            life.origin,
            life.ending,
            life.when.tolist(),
            life.stopped.tolist(),
        )
        for life in lives.lives
    ]


def readings(lives):
    """All readings, with the sensors in the order of their names."""
    order = np.argsort([name.casefold() for name in lives.sensors])
    return np.concatenate([life.readings[:, order] for life in lives.lives])


def assert_same(lives, expected, tolerance=1e-12):
    assert sorted(map(str.casefold, lives.sensors)) == sorted(expected.sensors)
    assert (lives.period, outline(lives)) == (expected.period, outline(expected))
    np.testing.assert_allclose(readings(lives), readings(expected), rtol=tolerance)
