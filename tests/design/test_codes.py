"""Labels that are spelled a little differently, or look like one number."""

import numpy as np
import pandas as pd
import pytest
from support.stand_ins import observed, scattered

import covreg_jax as cr
from covreg_jax.design.extract import like_training
from covreg_jax.model.training import Training

FRAME = observed(scattered(24, x=(0, 9), y=(0, 9)))
MODEL = cr.Model("z ~ (1 | plot)", ["x", "y"])


def written(path, plots):
    FRAME.assign(plot=np.resize(plots, 24)).to_csv(path, index=False)
    return path


def levels(training, rows):
    rows = like_training(rows, training.frame, training.model.columns)
    training.encoder.check_new(rows)
    return list(training.encoder.encode(rows).levels["plot"])


def test_new_labels_match_whatever_their_case():
    training = Training.learn(MODEL, FRAME.assign(plot=["Ah", "AH", "Elm", "0.50"] * 6))
    fitted = levels(training, training.frame[:4])
    assert levels(training, FRAME[:4].assign(plot=["Ah", "AH", "ELM", 0.5])) == fitted
    with pytest.warns(cr.CovregWarning, match="'ah', which could be any of several"):
        assert levels(training, FRAME[:2].assign(plot=["ah", "Oak"])) == [4, 5]


def test_codes_that_are_one_number_stay_apart(tmp_path):
    training = Training.learn(MODEL, written(tmp_path / "a.csv", ["1.1", "1.10", "1.2"]))
    first, tenth, second = levels(training, training.frame[:3])
    assert len({first, tenth, second}) == 3
    assert set(levels(training, written(tmp_path / "new.csv", ["1.10"]))) == {tenth}
    assert levels(training, FRAME[:1].assign(plot=1.2)) == [second]
    with pytest.raises(cr.CovregError, match=r"'1.1', '1.10' apart.*text=\['plot'\]"):
        levels(training, pd.read_csv(tmp_path / "new.csv"))


def test_measurements_stay_numbers_and_a_model_that_merges_them_says_so(tmp_path):
    path = written(tmp_path / "a.csv", ["1.1", "1.10", "2.05"])
    assert list(cr.read_table(path)["plot"][:3]) == [1.1, 1.1, 2.05]
    with pytest.warns(cr.CovregWarning, match=r"1\.1 and 1\.10.*--text"):
        Training.learn(MODEL, path)
    assert Training.learn(MODEL, cr.read_table(path, text="plot")).frame["plot"].nunique() == 3
