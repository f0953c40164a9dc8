"""Kill the agent and restart the broker in the middle of a seeded stream, and account for it all.

    python -m benchmarks.soak [--kills 1000] [--restarts 50] [--seed 1]
                              [--broker mosquitto|aedes] [--drop-markers]

Exits with 1 if a message was lost or counted twice, if a decision was made twice, was never
published or differs from an undisturbed ledger's, or if the audit log does not verify.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from policies.policyfile import write_policy
from tests.support.aedes import Aedes
from tests.support.agents import solved
from tests.support.mosquitto import Mosquitto
from tests.support.soak import soak

BROKERS = {"mosquitto": Mosquitto, "aedes": Aedes}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--restarts", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--broker", choices=BROKERS, default="mosquitto")
    parser.add_argument("--drop-markers", action="store_true")
    flags, start = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as scratch, BROKERS[flags.broker](Path(scratch)) as broker:
        write_policy(solved(), policy := Path(scratch) / "policy")
        options = {"seed": flags.seed, "drop_markers": flags.drop_markers}
        account = soak(scratch, policy, broker, flags.kills, flags.restarts, **options)
    print(
        f"{flags.kills:,} kills and {flags.restarts} restarts of {flags.broker} "
        f"in {time.monotonic() - start:.0f} s: {account.messages:,} messages, {account.late} late; "
        f"{account.decisions:,} decisions, {account.decided_between_faults:,} between faults"
    )
    print(account.faults or "nothing lost, counted twice or decided otherwise")
    return bool(account.faults)


if __name__ == "__main__":
    sys.exit(main())
