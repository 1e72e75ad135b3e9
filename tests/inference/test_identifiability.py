import numpy as np
from scipy import stats

from covreg_jax.inference.identifiability import align


def test_signs_are_aligned_although_the_first_element_is_near_zero():
    random = np.random.default_rng(0)
    draws = np.array([[0.0, 3.0], [-1.0, 0.5]]) + 0.3 * random.normal(size=(200, 2, 2))
    flipped = draws * random.choice([-1, 1], (200, 1, 1))
    np.testing.assert_array_equal(align(flipped, 1, np.ones((2, 2))), draws)


def test_rotations_of_two_terms_are_undone():
    terms = np.random.default_rng(0).normal(size=(2, 6))
    turned = (stats.ortho_group(2, seed=0).rvs(50) @ terms).reshape(50, 4, 3)
    aligned = align(turned, 2, np.ones((2, 3))).reshape(50, 2, 6)
    np.testing.assert_allclose(aligned - aligned[0], 0, atol=1e-10)
    np.testing.assert_allclose(aligned[0].T @ aligned[0], terms.T @ terms, atol=1e-10)
