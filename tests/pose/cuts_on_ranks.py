"""Run on many ranks: they cut the polytopes that one rank cuts, each a share of them."""

from unittest import mock

import numpy as np

from claire_py.pose.certificate.atoms import Atoms
from claire_py.pose.certificate.branching import minimise
from claire_py.pose.certificate.objective import PLANAR, AtomDistance
from claire_py.runtime.launch import join
from claire_py.runtime.world import ALONE

random, found, evaluated = np.random.default_rng(0), [], []
shapes = np.eye(3) * random.uniform(1, 3, (4, 3, 1))
model = Atoms(np.ones(4), random.normal(0, 0.5, (4, 3)), shapes)
points = random.uniform(-1.5, 1.5, (80, 3)) * (0, 1, 1)
for world in (join(), ALONE):
    distance = AtomDistance(model, points, model(-points) ** 1.5, PLANAR, world)
    with (
        mock.patch("claire_py.pose.certificate.branching._FIRST_ROOM", 200),
        mock.patch.object(distance, "at", wraps=distance.at) as at,
    ):
        found.append(minimise(distance, 1_000_000, cutting=True))
    evaluated.append(sum(len(call.args[0]) for call in at.call_args_list))
shared, alone = found
assert shared.certified and abs(shared.lower_bound / alone.lower_bound - 1) < 0.01
assert evaluated[0] < 0.6 * evaluated[1], evaluated
