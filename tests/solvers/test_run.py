import pytest

from solvers.core.problem import prepare
from solvers.core.run import Run, Stop
from tests.support.cases import load_case


def test_a_ctrl_c_that_numba_wrapped_stops_the_run_and_any_other_system_error_is_raised():
    pomdp = load_case().pomdp
    run, wrapped = Run("bounded", prepare(pomdp, pomdp.start, None)), SystemError()
    with pytest.raises(SystemError), run.stoppable():
        raise wrapped
    wrapped.__cause__ = KeyboardInterrupt()
    with run.stoppable():
        raise SystemError from wrapped
    assert run.reason == Stop.INTERRUPTED
