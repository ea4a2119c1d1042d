"""The ever closer and costlier readings of an index, by which a choice is settled.

Most choices are not close. So a rule goes from one *fidelity* to the next only while the classes'
errors leave the choice open, and few beliefs are ever solved to the tolerance.
"""

from dataclasses import replace
from typing import NamedTuple

from bayesqueue_gym.solvers.whittle.arm import LOOSE_TOLERANCE, Arm

FIDELITIES = 5
_ROUGH = 0.03
"""The share of a bonus by which the rough table may be off, for beliefs of two counts. A closer
table would cost more than solving just the beliefs that this one leaves open."""
_ROUGH_AIMS = (0.12, 0.05)
"""The shares of a bonus that interpolation in the rough table may miss, at each reading."""
_DIRECT = (0.012, 0.004)
"""The shares of a bonus to which a belief is solved directly, after those readings."""


class Fidelity(NamedTuple):
    arm: Arm
    aim: float
    """The share of a bonus that interpolation may miss."""


def fidelities_of(arm: Arm) -> list[Fidelity]:
    """An arm's ``FIDELITIES`` fidelities. The last meets its tolerance, and fills spare places."""
    two_counts = arm.family.axis_count == 2
    finest = Fidelity(replace(arm, direct=two_counts), 0.0)
    fidelities: list[Fidelity] = []
    if arm.floor:  # Its tables hold only a part of the bonus, so a share of that says nothing.
        loose = replace(arm, tolerance=max(arm.tolerance, LOOSE_TOLERANCE))
        fidelities.append(Fidelity(loose, 0.0))
    elif two_counts:
        rough = replace(arm, share=_ROUGH)
        for aim in _ROUGH_AIMS:
            fidelities.append(Fidelity(rough, aim))
        for share in _DIRECT:
            fidelities.append(Fidelity(replace(arm, share=share, direct=True), share / 2))
    return fidelities + [finest] * (FIDELITIES - len(fidelities))
