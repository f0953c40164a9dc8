import openpyxl
import pytest

from plant.errors import InputError
from plant.formats.tables import read_matrix

MATRIX = [[0.875, 0.125], [0, 1]]


def read(tmp_path, text, *arguments):
    (tmp_path / "m.csv").write_text(text)
    return read_matrix(tmp_path / "m.csv", *arguments)


@pytest.mark.parametrize(
    "text",
    [
        "0.875,0.125\n0,1",
        "0,875;0,125\n0;1\n",
        "0,875 0,125\n0 1\n",
        "0.875\t0.125\n\n\t1\n",
        "87.5%,12.5%\n0%,100%\n",
        "good,bad\n0.875,0.125\n0,1\n",
        "Wear per day,,\n,,\nfrom/to,good,bad\ngood,0.875,0.125\nbad,,1\n,,\n",
        ",good,bad,Sum\ngood,0.875,0.125,1\nbad,0,1,1\nTotal,0.875,1.125,2\n",
        ",0,1\n0,0.875,0.125\n1,0,1\n",
        "bad,good,from\n0.875,0.125,good\n0,1,bad\n",
        "state,1,2\n1,0.875,0.125\n2,0,1\n",
        "Exported,2026\ngood,bad\n0.875,0.125\n0,1\n",
        ",<70,70+\n1 good,0.875,0.125\n2 bad,0,1\n",
    ],
)
def test_a_matrix_is_found_among_its_labels(tmp_path, text):
    assert read(tmp_path, text) == MATRIX


@pytest.mark.parametrize("rows", [[[0, 1], [1, 0]], [[0, 1], [0, 1]], [[0, 0, 1], [1, 0, 0]]])
def test_zeros_and_ones_are_not_taken_for_labels(tmp_path, rows):
    assert read(tmp_path, "\n".join(",".join(map(str, row)) for row in rows)) == rows


def test_rows_and_columns_named_after_states_are_put_in_their_order(tmp_path):
    text = ",Bad,Good\nBad,1,0\nGood,0.125,0.875\n"
    assert read(tmp_path, text, ["good", "bad"], True) == MATRIX


def test_a_workbook_serves_as_well(tmp_path):
    book = openpyxl.Workbook()
    for row in ([None, "good", "bad"], ["good", 0.875, 0.125], ["bad", None, 1]):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    assert read_matrix(tmp_path / "m.xlsx") == MATRIX


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("0.9,0.1\n#REF!,1\n", "line 2, column 1: '#REF!' is not a number"),
        ("0.9,O.1\n0,1\n", "line 1, column 2: 'O.1' is not a number"),
        ("good,bad\n", "no rows"),
    ],
)
def test_a_bad_matrix_is_refused_by_line(tmp_path, text, fault):
    with pytest.raises(InputError, match=fault):
        read(tmp_path, text)
