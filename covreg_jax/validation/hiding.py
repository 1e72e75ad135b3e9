"""What a fold is fitted to, once some values of the scored response are held out."""

import dataclasses

import numpy as np
import pandas as pd

from covreg_jax.design.checks.row_checks import has_response
from covreg_jax.model.sums import own_columns
from covreg_jax.model.training import Training


def restricted(training: Training, kept: np.ndarray) -> Training:
    """With only these rows of its frame. Other responses keep all of theirs."""
    return dataclasses.replace(training, table=table_without(training, ~kept, "response"))


def hidden_values(training: Training, held_out: np.ndarray, hide: str) -> np.ndarray:
    """Which of the observed values leave, where `held_out` marks rows of the frame."""
    if not training.is_several:
        return held_out
    sites = training.observed.sites
    hidden = np.zeros(len(sites.mask), bool)
    hidden[sites.label("response") == training.model.focus] = held_out
    return (
        np.isin(sites.label("sample"), sites.label("sample")[hidden]) if hide == "site" else hidden
    )


def table_without(training: Training, held_out: np.ndarray, hide: str) -> pd.DataFrame:
    table, responses = training.table, training.model.columns_by_response
    leaving = np.zeros(len(table), bool)
    leaving[training.observed.row[hidden_values(training, held_out, hide)]] = True
    if hide == "site" or not training.is_several:
        return table[~leaving]
    others = [each for each in responses if each is not training.model.columns]
    name = own_columns(training.model.columns, others)[0]
    table = table.assign(**{name: table[name].mask(leaving)})
    return table[np.any([has_response(table, each) for each in responses], axis=0)]
