import numpy as np
import pytest

from claire_py.pose.ranking import Pose
from claire_py.pose.verdict import Findings, outcome_of

BLOCKS = 400


def found(own, rival=0, mirror=0, support=None, blocks=BLOCKS, **others):
    poses = (Pose("", np.eye(4), one, blocks) for one in (own, rival, mirror))
    return Findings(*poses, own if support is None else support, blocks, **others)


@pytest.mark.parametrize(
    "findings, outcome, reason",
    [
        (found(600, rival=50, mirror=580), "aligned", ""),
        (found(45), "aligned", ""),
        (found(100, mirror=600), "failed", "mirrored"),
        (found(100, rival=600, mirror=620), "failed", "another pose fits far better; do this"),
        (found(10, rival=30), "failed", "unrelated"),
        (found(10, blocks=50), "uncertain", "too little structure"),
        (found(10, outlined=True), "uncertain", "outlines"),
        (found(30), "uncertain", "few parts"),
        (found(300, support=20), "uncertain", "few parts"),
        (found(300, rival=250), "uncertain", "about as well"),
        (found(100, rival=50), "aligned", ""),
        (found(100, rival=50, turned=True), "uncertain", "about as well"),
        (found(600, rival=300, turned=True), "aligned", ""),
        (found(600, upheld=False), "uncertain", "moves parts away"),
    ],
)
def test_the_verdict(findings, outcome, reason):
    said = outcome_of(findings, "do this")
    assert said[0] == outcome and reason in said[1] and bool(reason) == bool(said[1])
