"""A user's own files, named like our packages, beside a program that imports cbsm."""

import subprocess
import sys

import pytest

from tests.support.needs import ROOT

MODEL, DATABASE = (str(ROOT / "examples" / name) for name in ("pump.toml", "audit.db"))


def run(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("plant", f"load_model({MODEL!r})"),
        ("solvers", f"load_model({MODEL!r})"),
        ("policies", "load_policy('p')"),
        ("simulators", "Scenario()"),
        ("agent", f"fit({DATABASE!r})"),
    ],
)
def test_a_script_that_hides_a_package_is_named_and_runs_only_once(tmp_path, name, call):
    script = tmp_path / f"{name}.py"
    script.write_text(f"import cbsm\nprint('began')\ncbsm.{call}")
    done = run(tmp_path, script.name)
    assert done.stdout == "began\n"
    assert done.stderr.splitlines()[-1].endswith(
        f"{script} has the name of cbsm's own package {name!r}, and hides it; "
        f"rename it, for example to my_{name}.py"
    )


def test_a_package_of_the_users_that_was_imported_first_is_named(tmp_path):
    (tmp_path / "plant").mkdir()
    (tmp_path / "plant" / "__init__.py").touch()
    done = run(tmp_path, "-c", "import plant, cbsm; cbsm.Model")
    assert f"{tmp_path / 'plant'} has the name" in done.stderr


def test_the_command_names_the_file_without_a_traceback(tmp_path):
    (tmp_path / "agent.py").touch()
    done = run(tmp_path, "-m", "cbsm", "audit", "show", "--db", DATABASE)
    assert done.returncode == 2
    assert done.stderr.startswith(f"error: {tmp_path / 'agent.py'} has the name")


def test_a_name_does_no_harm_while_its_package_is_not_needed(tmp_path):
    (tmp_path / "plant").mkdir()  # a folder of data is no package
    (tmp_path / "agent.py").write_text(f"import cbsm\nprint(cbsm.load_model({MODEL!r}).name)")
    assert run(tmp_path, "agent.py").stdout == "process pump\n"


@pytest.mark.parametrize("first", ["import learning", "pass"])
def test_a_program_with_its_own_learning_module_still_fits(tmp_path, first):
    (tmp_path / "learning.py").write_text("WHOSE = 'mine'")
    history, log = (str(ROOT / "examples" / f"fan-{name}.csv") for name in ("history", "log"))
    options = f"log={log!r}, replace_cost=1, failure_cost=9, states=3, levels=3"
    code = f"{first}; import cbsm; f = cbsm.fit({history!r}, {options}); import learning"
    done = run(tmp_path, "-c", f"{code}; print(learning.WHOSE, f.model.states[-1])")
    assert done.stdout == "mine failed\n", done.stderr


def test_a_script_that_is_itself_named_learning_runs_once_and_fits(tmp_path):
    history, log = (str(ROOT / "examples" / f"fan-{name}.csv") for name in ("history", "log"))
    options = f"log={log!r}, replace_cost=1, failure_cost=9, states=3, levels=3"
    code = f"import cbsm\nprint('began')\nprint(cbsm.fit({history!r}, {options}).model.states[-1])"
    (tmp_path / "learning.py").write_text(code)
    assert run(tmp_path, "learning.py").stdout == "began\nfailed\n"
