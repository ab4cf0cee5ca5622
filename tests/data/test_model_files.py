"""A distribution's keys in a model file are those that its class declares."""

import pytest

import jaxact as ja
from jaxact.data.model_files import distribution


class Own:
    def __init__(self, gamma, rates=None):
        self.gamma = gamma


FAMILIES = {"gompertz": ja.Gompertz, "empirical": ja.Empirical, "own": Own}


def read(family, **values):
    return distribution("key", {"family": family} | values, FAMILIES)


def test_only_a_laws_gamma_is_checked_as_a_rate_of_ageing():
    assert read("own", gamma=1.1).gamma == 1.1
    with pytest.warns(ja.DataWarning, match="write log c = 0.0953"):
        read("gompertz", beta=1e-5, gamma=1.1)


def test_lists_and_withheld_arguments():
    assert read("empirical", amounts=[1, 3], weights=[3, 1]).amounts.tolist() == [1, 3]
    with pytest.raises(ja.InputError, match="rates must be a number"):
        read("own", gamma=1, rates=[1, 2])
    with pytest.raises(ja.InputError, match="unknown key"):
        read("gompertz", beta=1e-5, gamma=0.1, dispersion=2)
