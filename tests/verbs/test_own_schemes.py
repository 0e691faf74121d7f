import numpy as np
import pytest
from known import ULTIMATE

import ruinjax as rj

EXPONENTIAL, LOMAX = ULTIMATE["exponential-sigma0"].problem, ULTIMATE["lomax-sigma0"].problem
# Kasumo (2019), Table 7, at u = 0, 5, ..., 50
TABLE_7 = [0.6667, 0.2897, 0.1259, 0.0547, 0.0238, 0.0103, 0.0045, 0.0020, 0.0008, 0.0004, 0.0002]


def test_printed_tables():
    problem, methods = EXPONENTIAL.replace({"u": np.arange(0, 51, 5)}), [rj.Exact()]
    assert rj.cross_validate(problem, methods, TABLE_7).verdict == "agree"
    assert rj.cross_validate(problem, methods, [*TABLE_7[:7], 0.0021, *TABLE_7[8:]]).wrong.tolist() == [35]
    table_9 = rj.cross_validate(LOMAX, candidate=["0.6667", "0.5634", "0.5090", "0.5025"])
    assert table_9.verdict == "disagree" and "at u = 0, 2, 10, 20" in str(table_9)


def test_functions():
    assert rj.cross_validate(EXPONENTIAL, candidate=lambda u: 2 / 3 * np.exp(-u / 6)).verdict == "agree"
    assert rj.cross_validate(EXPONENTIAL, candidate=lambda u: 2 / 3 * np.exp(-u / 6.001)).verdict == "disagree"


def trapezoid(problem, h):
    x = h * np.arange(round(20 / h) + 1)
    kernel, survival = 2 / 6 * (1 + x / 2) ** -3, np.full(len(x), 2 / 3)
    for n in range(1, len(x)):
        past = kernel[n:0:-1] @ survival[:n] - kernel[n] * survival[0] / 2
        survival[n] = (2 / 3 + h * past) / (1 - h * kernel[0] / 2)
    return 1 - np.interp(problem.u, x, survival)


def test_a_trapezoid_scheme_has_order_two_and_a_biased_one_the_wrong_limit():
    study = rj.convergence(LOMAX, trapezoid, [0.2, 0.1, 0.04])
    assert study.order == pytest.approx(2, abs=0.05) and study.verdict == "agree"
    biased = rj.convergence(LOMAX, lambda h: 1.01 * trapezoid(LOMAX, h), [0.2, 0.1, 0.04])
    assert biased.order == pytest.approx(study.order) and biased.verdict == "disagree"
