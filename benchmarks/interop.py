"""That pomdp-solve and SARSOP, which must be on PATH, read our files, and that we read theirs.

python -m benchmarks.interop
"""

import os
import subprocess
import tempfile

import numpy as np

import cbsm
from cbsm.features.convert import convert
from tests.support.cases import EXPECTED, SMALL, load_case, model_path

BEST = EXPECTED[SMALL]["infinite"]["lower"]


def peer(line):
    return subprocess.run(line.split(), capture_output=True, text=True, check=True).stdout


def imported(path):
    convert(path, "peer.policy", model_path())
    return cbsm.load_policy("peer.policy")


def compare(what, found, expected, tolerance):
    error = np.max(np.abs(np.divide(found, expected) - 1))
    print(f"{what}: off by {error:.1e} (at most {tolerance:g})")
    assert error <= tolerance


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        own = cbsm.solve(load_case())
        cbsm.save_policy(own, "own.policy")
        for name in ("m.pomdp", "p.alpha", "p.xml"):
            convert("own.policy", name)

        peer("pomdp-solve -pomdp m.pomdp -terminal_values p.alpha -horizon 1 -epsilon 0.01 -o peer")
        value = imported("peer.alpha").solution.provenance.value
        compare("pomdp-solve's backup of our vectors", value, BEST, 1e-6)

        peer("pomdpsol m.pomdp --precision 20 -o out.policy")
        theirs = imported("out.policy").action_values(np.eye(3))
        compare("SARSOP's policy for our model", theirs, own.action_values(np.eye(3)), 1e-4)

        table = peer("pomdpeval m.pomdp --policy-file p.xml --simLen 200 --simNum 2000 --srand 1")
        last = [line for line in table.splitlines() if "(" in line][-1]
        compare("SARSOP's simulation of our policy", float(last.split()[1]), BEST, 0.01)
