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

FINITE = {
    "exponential": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6), u=[0, 10], horizon=5
        ),
        [0.639709717342, 0.0902405163913],
        atol=1e-06,
    ),
    "exponential-with-diffusion": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=1), u=[10], horizon=5
        ),
        [0.0964381167383],
        atol=1e-05,
    ),
    # Thorin and Wikstad (1973)
    "long-horizon": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=1, claims=rj.Exponential(mean=1), premium=1.05), u=[100], horizon=1000
        ),
        [0.00186],
        atol=1e-05,
    ),
    # Thorin and Wikstad (1973)
    "negative-loading": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=1, claims=rj.Exponential(mean=1), premium=0.9), u=[100], horizon=1000
        ),
        [0.57207],
        atol=2e-05,
    ),
    "lomax-1000-claims": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=100, claims=rj.Lomax(shape=4, scale=3), premium=110), u=[49], horizon=10
        ),
        [0.048517],
        atol=1e-05,
    ),
    "gamma-process-u0": Case(
        rj.RuinProbability(model=rj.GammaProcess(shape=1, scale=1, premium=1.2), u=[0], horizon=10),
        [0.786367647042],
        atol=1e-06,
    ),
    "gamma-process-u1": Case(
        rj.RuinProbability(model=rj.GammaProcess(shape=1, scale=1, premium=1.2), u=[1], horizon=1),
        [0.168219997139],
        atol=1e-06,
    ),
    "gamma-process-u5": Case(
        rj.RuinProbability(model=rj.GammaProcess(shape=1, scale=1, premium=1.2), u=[5], horizon=10),
        [0.0606709334979],
        atol=1e-06,
    ),
    "gamma-process-ultimate": Case(
        rj.RuinProbability(model=rj.GammaProcess(shape=1, scale=1, premium=1.2), u=[1, 5, 10]),
        [0.573589453375, 0.16211661647, 0.0337737521008],
        atol=1e-06,
    ),
    "barrier10-sigma0": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6), u=[10], horizon=5, barrier=10
        ),
        [0.271988713548],
        atol=1e-05,
    ),
    "barrier20-sigma0": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6), u=[20], horizon=10, barrier=20
        ),
        [0.0699678957457],
        atol=1e-05,
    ),
    "barrier10-sigma1": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=1),
            u=[5],
            horizon=5,
            barrier=10,
        ),
        [0.363270209339],
        atol=1e-05,
    ),
    "year-ends": Case(
        rj.RuinProbability(
            model=rj.CramerLundberg(rate=100, claims=rj.Exponential(mean=1), premium=110),
            u=[23],
            horizon=10,
            checked_every=1,
        ),
        [0.05195],
        atol=2e-05,
    ),
}

DIVIDENDS = {
    "exponential-sigma0": Case(
        rj.DividendValue(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6),
            u=[2, 10, 14],
            barrier=10,
            discount=0.1,
        ),
        [8.58723428045, 17.724400541, 21.724400541],
        rtol=1e-07,
    ),
    "lomax-sigma0": Case(
        rj.DividendValue(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6),
            u=[2, 10],
            barrier=10,
            discount=0.1,
        ),
        [27.9838662643, 37.5744858121],
        rtol=1e-07,
    ),
    "exponential-sigma1": Case(
        rj.DividendValue(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6, sigma=1),
            u=[2, 10, 14],
            barrier=10,
            discount=0.1,
        ),
        [8.37877212143, 17.5703951403, 21.5703951403],
        rtol=1e-07,
    ),
    "lomax-sigma1": Case(
        rj.DividendValue(
            model=rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6, sigma=1),
            u=[2, 10],
            barrier=10,
            discount=0.1,
        ),
        [27.6390663882, 37.4663951301],
        rtol=1e-07,
    ),
    "excess-of-loss": Case(
        rj.DividendValue(
            model=rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6),
            u=[0, 2, 12],
            barrier=9,
            discount=0.1,
            reinsurance=rj.Treaty(retention=5, price=rj.ExpectedValue(loading=0.5)),
        ),
        [4.72378805516, 8.02948597121, 19.4600245629],
        rtol=1e-06,
    ),
}

YEARLY = {
    "excess-of-loss": Case(
        rj.MinimalRuin(
            model=rj.CramerLundberg(rate=100, claims=rj.Exponential(mean=1), premium=110),
            u=[5, 23],
            treaties=rj.Treaties(retention=np.arange(7, 101) / 10, price=rj.ExpectedValue(loading=0.2)),
            review=1,
            horizon=10,
            checked_every=1,
        ),
        [0.21068816502, 0.0259609755638],
        atol=2e-05,
    ),
}
