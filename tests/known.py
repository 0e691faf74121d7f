"""Problems with answers computed apart from ruinjax, and the distance allowed from them."""

from typing import NamedTuple

import numpy as np
import pytest

import ruinjax as rj


class Case(NamedTuple):
    problem: object
    expect: list
    atol: float = 0.0
    rtol: float = 0.0

    @property
    def allowed(self):
        return self.atol + self.rtol * np.abs(self.expect)


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


ULTIMATE = {
    "exponential-sigma0": Case(
        rj.RuinProbability(model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6), u=[0, 2, 10, 20]),
        [0.666666666667, 0.477687540383, 0.125917068558, 0.0237826622315],
        atol=1e-08,
    ),
    "lomax-sigma0": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6), u=[0, 2, 10, 20]
        ),
        [0.333333333333, 0.126789881025, 0.0180437058122, 0.00505075783958],
        atol=1e-08,
    ),
    "exponential-sigma0.02": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=0.02), u=[0, 2, 10, 20]
        ),
        [1.0, 0.477694617204, 0.125920799457, 0.0237838073416],
        atol=1e-08,
    ),
    "lomax-sigma0.02": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6, sigma=0.02), u=[0, 2, 10, 20]
        ),
        [1.0, 0.12679394572, 0.0180440421738, 0.00505081350943],
        atol=1e-08,
    ),
    "exponential-sigma1": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=1), u=[0, 2, 10, 20]
        ),
        [1.0, 0.495175402308, 0.135381226054, 0.0267644095978],
        atol=1e-08,
    ),
    "lomax-sigma1": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6, sigma=1), u=[0, 2, 10, 20]
        ),
        [1.0, 0.13761648396, 0.0189231498512, 0.00519426847424],
        atol=1e-08,
    ),
    "inside-the-boundary-layer": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=0.02), u=[1e-05, 0.0001]
        ),
        [0.913606059183, 0.683257730489],
        atol=1e-07,
    ),
    "lomax-infinite-variance": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=2, scale=1), premium=6, sigma=0.02), u=[2, 20]
        ),
        [0.153721133776, 0.0258013581241],
        atol=1e-08,
    ),
    "lomax-far-tail": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6, sigma=1), u=[100, 1000]
        ),
        [0.000202100648779, 2.00122508841e-06],
        rtol=0.0001,
    ),
    # The Cramer-Lundberg asymptote in 40 digits, which is exact to all of these this far out
    "gamma-far-tail": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=1, claims=rj.Gamma(shape=2.5, scale=0.4), premium=1.2), u=[50, 100]
        ),
        [4.232125794887e-06, 2.089787570182e-11],
        rtol=1e-05,
    ),
    "gamma-unbounded-density": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=1, claims=rj.Gamma(shape=0.3, scale=2), premium=0.8), u=[0.5, 5]
        ),
        [0.66460264539, 0.283613551647],
        atol=1e-07,
    ),
    "quota-share": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=1),
            u=[2, 10],
            reinsurance=rj.Treaty(share=0.8, price=rj.ExpectedValue(loading=0.5)),
        ),
        [0.466102793893, 0.094488414796],
        atol=1e-08,
    ),
    "excess-of-loss": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6),
            u=[0, 4, 10, 12],
            reinsurance=rj.Treaty(retention=10, price=rj.ExpectedValue(loading=2)),
        ),
        [0.333333333333, 0.055907261012, 0.00480322739901, 0.00203147643464],
        atol=1e-08,
    ),
    "combined-with-diffusion": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=1),
            u=[1, 3, 8],
            reinsurance=rj.Treaty(share=0.8, retention=3, price=rj.ExpectedValue(loading=0.7)),
        ),
        [0.610189908011, 0.369109905678, 0.0975813717803],
        atol=1e-08,
    ),
    "no-net-profit": Case(
        rj.RuinProbability(model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=3), u=[0, 10]),
        [1.0, 1.0],
        atol=0.0,
    ),
    "diffusion": Case(
        rj.RuinProbability(model=rj.Diffusion(drift=2, sigma=4), u=[1, 10]),
        [0.778800783071, 0.0820849986239],
        atol=1e-12,
    ),
    # Gerber (1979)
    "mixture": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(
                rate=3,
                claims=rj.Mixture(
                    laws=[rj.Exponential(mean=0.3333333333333333), rj.Exponential(mean=0.14285714285714285)],
                    weights=[0.5, 0.5],
                ),
                premium=1,
            ),
            u=[0, 1, 5],
        ),
        [0.714285714286, 0.252331009723, 0.00462030651366],
        atol=1e-09,
    ),
    # Goffard, Loisel and Pommeret (2015)
    "uniform": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=1, claims=rj.Uniform(low=0, high=100), premium=80),
            u=[22.1586, 229.95, 504.234],
        ),
        [0.519123, 0.0390436, 0.00120222],
        atol=5e-06,
    ),
}
