import numpy as np

from covreg_jax.inference.problem import CHECKING, MODE, SAMPLING, as_one_task
from covreg_jax.runtime.jobs import Step


def test_the_share_done_follows_the_expected_times_and_never_falls():
    reports = [(MODE, k, 4) for k in (0, 2, 3, 0, 3)] + [("Drawing", 0, 1)]
    reports += [(SAMPLING, 0, 10), (SAMPLING, 5, 10), (CHECKING, 0, 1), (MODE, 0, 1)]
    reports += [(SAMPLING, 9, 10), (SAMPLING, 10, 20), (SAMPLING, 19, 20)]
    steps = list(as_one_task((Step([], *each) for each in reports), {MODE: 1.0, SAMPLING: 3.0}))
    shares = np.array([step.done / step.total for step in steps])
    assert [step.stage for step in steps] == [stage for stage, *_ in reports]
    assert (np.diff(shares) >= 0).all() and shares[2] < shares[4] < shares[6] == 0.25
    assert 0.5 < shares[7] < 0.65 and 0.9 < shares[-1] < 1
