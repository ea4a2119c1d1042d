"""The ever closer and costlier readings of an index, by which a choice is settled.

Most choices are not close. So a rule goes from one *fidelity* to the next only while the classes'
errors leave the choice open, and few beliefs are ever solved to the tolerance.
"""

from dataclasses import replace
from typing import NamedTuple

from bayesqueue_gym.index.arm import LOOSE_TOLERANCE, Arm

FIDELITIES = 5
_ROUGH, _ROUGH_AIMS, _DIRECT = 0.03, (0.12, 0.05), (0.012, 0.004)
"""Shares of the bonus, for beliefs of two counts. A closer table than the rough one would cost
more than solving just the beliefs that it leaves open."""


class Fidelity(NamedTuple):
    arm: Arm
    aim: float
    """The share of a bonus that interpolation may miss."""


def fidelities_of(arm: Arm) -> list[Fidelity]:
    """``FIDELITIES`` of them, of which the last meets the arm's tolerance."""
    two_counts = arm.family.axis_count == 2
    fidelities = [Fidelity(replace(arm, direct=two_counts), 0.0)]
    if arm.floor:  # Its tables hold only a part of the bonus, so a share of that says nothing.
        fidelities[:0] = [
            Fidelity(replace(arm, tolerance=max(arm.tolerance, LOOSE_TOLERANCE)), 0.0)
        ]
    elif two_counts:
        rough = replace(arm, share=_ROUGH)
        fidelities[:0] = [
            *(Fidelity(rough, aim) for aim in _ROUGH_AIMS),
            *(Fidelity(replace(arm, share=share, direct=True), share / 2) for share in _DIRECT),
        ]
    return fidelities + fidelities[-1:] * (FIDELITIES - len(fidelities))
