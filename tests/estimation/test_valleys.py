"""Profiles of an objective with two valleys, whose sets have a closed form."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose

from mpec_demand.estimation.profiles import Profiler, Trial, confidence_set
from mpec_demand.kernels.markets import Point

VALLEYS = [(np.array([0.0, 0.0]), 6.0), (np.array([2.0, 9.0]), 1.0)]
"""Each one's lowest point and its height. Both are the height plus the squared distance."""


class TwoValleys(Profiler):
    """A search stays in the valley where it starts, except that it falls into the second when θ₀ is held above 1."""

    def __init__(self):
        free = np.full(2, np.inf)
        self.problem = SimpleNamespace(parameters=SimpleNamespace(scale=np.ones(2), lower=-free, upper=free))
        self.critical, self.rise, self.best = 10.0, 4.0, Trial(6.0, True, Point(np.zeros(2), 0))

    def at(self, position, value, known):
        valley = known[min(known, key=lambda v: abs(v - value))].point.variables or int(position == 0 and value > 1)
        (theta, height), moved = VALLEYS[valley], VALLEYS[valley][0].copy()
        moved[position] = value
        known[value] = Trial(float(height + (value - theta[position]) ** 2), True, Point(moved, valley))
        return known[value]


def test_a_valley_found_along_one_parameter_is_in_the_other_parameters_set():
    profiler, everywhere = TwoValleys(), np.array([-np.inf, np.inf])
    found = profiler.traces({0: None, 1: None}, np.ones(2))
    assert_allclose(confidence_set(found[1], 10, everywhere), [(-2, 2), (6, 12)], atol=0.15)
    assert_allclose(confidence_set(found[1], 5, everywhere), [(7, 11)], atol=0.15)
    assert not profiler.left_out(found, 1)
