import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant.errors import InputError
from plant.formats.files import replacing
from plant.formats.times import YEAR, format_duration, format_time, parse_duration, parse_time


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("500ms", 0.5),
        ("2S", 2),
        ("1,5 min", 90),
        ("1h30m", 5400),
        (" 2 Weeks ", 1_209_600),
        ("0", 0),
    ],
)
def test_durations_are_read_as_people_type_them(text, seconds):
    assert parse_duration(text) == seconds * 1_000_000


@pytest.mark.parametrize(
    "text", ["", "5", "-1s", "1 month", "1,500s", "s", "1e9y", "999y", "1s" * 200]
)
def test_what_is_not_plainly_a_duration_is_refused(text):
    with pytest.raises(InputError):
        parse_duration(text)


@given(st.integers(0, 100 * YEAR))
def test_durations_and_times_survive_being_written(microseconds):
    assert parse_duration(format_duration(microseconds)) == microseconds
    assert parse_time(format_time(microseconds)) == microseconds


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    def fail_halfway():
        with replacing(tmp_path / "file") as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    (tmp_path / "file").write_text("old")
    with pytest.raises(InputError, match="No space left"):
        fail_halfway()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
