import csv
import io

import pytest

from plant.formats.tables import write_csv


def written(*cells):
    stream = io.StringIO(newline="")
    write_csv(stream, ["=name"], iter([cells]))
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-2+3", "@SUM(A1)", "\t=1", " =1", "\r=1", "\uff1d1"]
)
def test_text_that_would_run_as_a_formula_stays_text(text):
    assert written(text) == [["'=name"], [f"'{text}"]]


def test_numbers_stay_numbers_and_text_keeps_to_its_cell():
    cells = written(-1.5, None, float("nan"), 'a,"b"\r=c', "pump-1")[1]
    assert cells == ["-1.5", "", "", 'a,"b"\r=c', "pump-1"]
