"""A fleet small enough to solve as one POMDP, and what a way of booking its work earns in it."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

import cbsm
from plant.formats.times import DAY, parse_time
from plant.modelfile import parse_model
from policies.planning.stops import Crew, Timetable, When
from policies.rules import follow
from simulators.offline import Trial
from simulators.workshop import Site, Way, run_fleets


def machine(lead=0, wear=0.05, failure=4000):
    keep = [[1 - wear, wear, 0, 0], [0, 0.85, 0.15, 0], [0, 0, 0.8, 0.2], [0, 0, 0, 1]]
    likelihood = [[0.9, 0.09, 0.01], [0.3, 0.55, 0.15], [0.05, 0.25, 0.7], [0, 0, 1]]
    return parse_model(
        {
            "states": ["good", "worn", "bad", "failed"],
            "period": "1d",
            "discount": 0.98,
            "failure": {"cost": failure, "downtime": 300},
            "actions": {
                "keep": {"transition": keep},
                "replace": {"cost": 1000} | ({"lead_time": f"{lead}d"} if lead else {}),
            },
            "monitors": {"vibration": {"thresholds": [1, 2], "likelihood": likelihood}},
        }
    )


@dataclass(frozen=True)
class SmallFleet:
    """One job fits in a stop, which comes `every` so many periods. The lead time is 0 or 1.

    A joint state is the period in the cycle with the machine that is booked, and then each
    machine's state. Action 0 books nothing, and action n books machine n.
    """

    model: cbsm.Model
    machines: int
    every: int

    @property
    def lead(self):
        return self.model.leads[1]

    @property
    def site(self):
        start = parse_time("2026-01-05")
        timetable = Timetable(((When(), 1),), "UTC", self.every * DAY, start)
        return Site(self.model, Crew(timetable, {}, 0.1), start)

    @property
    def modes(self):
        booked = [(0, n + 1) for n in range(self.machines * self.lead)]
        return [(phase, 0) for phase in range(self.every)] + booked

    def pomdp(self):
        one, count, modes = self.model.pomdp, self.machines, self.modes
        size, seen = len(one.states) ** count, len(one.observations) ** count
        shape = (count + 1, len(modes), size)
        transition, reward = np.zeros((*shape, *shape[1:])), np.zeros(shape)
        observation = np.zeros((*shape, seen))
        for action, (mode, (phase, booked)) in product(range(count + 1), enumerate(modes)):
            served = booked if self.lead else action * (phase == 0)
            done = [int(served == n + 1) for n in range(count)]
            following = (phase + 1) % self.every
            after = modes.index((following, action * (following == 0) * self.lead))
            transition[action, mode, :, after] = reduce(np.kron, one.transition[done])
            reward[action, mode] = reduce(np.add.outer, self.model.rewards.profit[done]).ravel()
            # A machine that has just been replaced is known to be new, whatever it reads.
            observation[action, mode] = reduce(np.kron, [one.observation[0]] * count)
        states = size * len(modes)
        return cbsm.Pomdp(
            states=tuple(map(str, range(states))),
            actions=tuple(map(str, range(count + 1))),
            observations=tuple(map(str, range(seen))),
            transition=transition.reshape(-1, states, states),
            observation=observation.reshape(-1, states, seen),
            reward=reward.reshape(-1, states),
            discount=one.discount,
            start=np.eye(states)[0],
        )

    def value_of(self, policy, book, joint, fleets=40, periods=150):
        """The fleet's expected discounted profit, and its standard error.

        It is the joint policy's value, less what each choice loses by that policy's own account.
        That is exact in the mean, and far less noisy than the profits themselves.
        """
        rule, beliefs, done = follow(policy), [], []

        class Watched:
            begin, advise = staticmethod(rule.begin), staticmethod(rule.advise)

            def learn(self, memory, record):
                beliefs.append(memory.reshape(fleets, -1, memory.shape[1]))
                done.append(record.done.reshape(fleets, -1))
                return rule.learn(memory, record)

        trial = Trial(self.model, self.machines, periods + 1, seed=1)
        run_fleets(self.site, trial, fleets, Way(Watched(), book))
        assert np.max(np.sum(done, axis=2)) == 1
        served = np.array(done) @ np.arange(1, self.machines + 1)
        vectors, lost, each = joint.solution.stages[-1].vectors, np.zeros(fleets), range(fleets)
        for period in range(periods):
            together = np.zeros((fleets, len(self.modes), vectors.shape[1] // len(self.modes)))
            for fleet in each:
                mode = self.modes.index((period % self.every, served[period, fleet] * self.lead))
                together[fleet, mode] = reduce(np.kron, beliefs[period][fleet])
            together = together.reshape(fleets, -1)
            taken = joint.action_values(together)[each, served[period + self.lead]]
            lost += self.model.discount**period * ((together @ vectors.T).max(axis=1) - taken)
        lost /= 1 - self.model.discount**periods
        return vectors[:, 0].max() - lost.mean(), lost.std(ddof=1) / np.sqrt(fleets)
