import os

import numba
import pytest

from solvers.core.native import compiled_meanwhile


@pytest.fixture
def marked(tmp_path, monkeypatch):
    """A module that writes down the process which imports it."""
    mark = tmp_path / "mark"
    (tmp_path / "marking.py").write_text(
        f"import os; open({str(mark)!r}, 'w').write(str(os.getpid()))"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    return mark


def test_another_process_compiles_only_if_this_one_has_to(marked):
    with compiled_meanwhile("marking"):
        pass
    assert not marked.exists()
    with compiled_meanwhile("marking"):
        assert numba.njit(lambda: 1)() == 1
    assert int(marked.read_text()) != os.getpid()


def test_its_failure_does_no_harm(marked, capfd):
    with compiled_meanwhile("absent"):
        assert numba.njit(lambda: 1)() == 1
    assert capfd.readouterr().err == ""
