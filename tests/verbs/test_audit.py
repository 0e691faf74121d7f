"""Faults planted in what the methods share: they still agree with each other, and the audit must object."""

import numpy as np
import pytest

import ruinjax as rj
from ruinjax.claims.retained import RetainedLaw
from ruinjax.verbs.audit.shared import audit

EV = rj.ExpectedValue(0.3)
MODEL = rj.CramerLundberg(2, rj.Lomax(3, 2), 3)


class Underpriced(rj.Lomax):
    def _stop_loss(self, x):
        return 0.999 * super()._stop_loss(x)


def book(law):
    cover = rj.Treaty(retention=30, price=rj.StandardDeviation(0.2))
    return rj.Portfolio({"a": rj.Line(3, law, reinsurance=cover, dispersion=0.1)}, premium=40)


def test_a_wrong_stop_loss_is_a_disagreement():
    problem = rj.RuinProbability(MODEL.replace({"claims": Underpriced(3, 2)}), 3, 2, rj.Treaty(retention=2, price=EV))
    comparison = rj.cross_validate(problem, [rj.Seal(), rj.MonteCarlo(10_000)])
    assert comparison.verdict == "disagree" and "audit" in str(comparison) and "net premium" in str(comparison)


def test_a_far_tail_cut_from_a_price(monkeypatch):
    assert audit(rj.RuinProbability(book(rj.Lomax(2.2, 10)), 40, 1, checked_every=1)) == []
    moment = RetainedLaw._moment
    monkeypatch.setattr(RetainedLaw, "_moment", lambda self, order: moment(self, order) * (1 - 0.01 * (order == 2)))
    assert "the price of" in audit(rj.RuinProbability(book(rj.Lomax(2.3, 10)), 40, 1, checked_every=1))[0]


def test_a_wrong_retained_tail(monkeypatch):
    problem = rj.RuinProbability(MODEL, 3, reinsurance=rj.Layer(1, 2, price=EV))
    assert audit(problem) == []
    tail = RetainedLaw._tail
    monkeypatch.setattr(RetainedLaw, "_tail", lambda self, x: tail(self, 1.001 * x))
    assert any("rate of retained claims" in fault for fault in audit(problem))


@pytest.mark.parametrize("price", [rj.Variance(0.05), rj.StandardDeviation(0.1), rj.ModifiedVariance(0.05), EV])
@pytest.mark.parametrize(
    "law", [rj.LogNormal(0, 1), rj.Discrete([1, 2, 5], [0.5, 0.25, 0.25]), rj.Gamma(0.3, 3), rj.Uniform(1, 3.9)]
)
def test_no_false_alarm(law, price):
    for cover in (rj.Treaty(0.8, 2, price=price), rj.Layer(1, 1, price=price), rj.StopLoss(6, 3, price=price)):
        assert audit(rj.RuinProbability(rj.CramerLundberg(2, law, loading=1), 3, 2, cover, checked_every=1)) == []


@pytest.mark.parametrize("unit", 10.0 ** np.arange(-3, 11))
def test_no_false_alarm_in_any_unit(unit):
    for law in (rj.Discrete(unit * np.array([1, 2, 5]), [0.5, 0.25, 0.25]), rj.Lomax(1.05, unit), rj.Uniform(0, unit)):
        assert audit(rj.RuinProbability(rj.CramerLundberg(2, law, loading=0.2), unit)) == []
