import pytest

from nestraid_reliability.mttr import Timing, fit_exponent


def test_mcdonalds_two_rebuilds_in_true_bytes():
    timings = [Timing(16, 2, 750e9, 300e6, 0.20, 35666), Timing(23, 2, 750e9, 300e6, 0.19, 66005)]
    assert fit_exponent(timings).exponent == pytest.approx(0.076, abs=5e-4)
