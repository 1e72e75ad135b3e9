"""scikit-learn's checks of `cr.Regressor`. Nearly each has a shape of its own to compile for."""

import sys
import warnings
from collections import Counter

from sklearn.utils.estimator_checks import check_estimator

import covreg_jax as cr

if __name__ == "__main__":
    cr.setup()
    warnings.simplefilter("ignore", cr.CovregWarning)
    results = check_estimator(cr.Regressor(sampler="map"), on_fail=None, on_skip=None)
    for result in results:
        if result["status"] != "passed":
            print(f"{result['check_name']} {result['status']}: {result['exception']}")
    counts = Counter(result["status"] for result in results)
    print(dict(counts))
    sys.exit(1 if counts["failed"] else 0)
