"""Korn, Menkens and Steffensen (2012)."""

import numpy as np
from ledger import printed_table

import ruinjax as rj

CAUSE = "the sum in (30) is not the probability that some claim comes before its zero line"


def figures(ledger, loading, names):
    bounds = rj.WorstCase(1, 1, 4, 4, loading)
    policy, t, reserves = bounds.policy, np.linspace(0, 4, 201), np.linspace(0, 4, 81)

    def by_count(name, function, ylabel):
        ledger.draw(f"Figure {name}", t, {f"n = {n}": function(n) for n in range(5)}, "time", ylabel)

    by_count(names[0], lambda n: policy.ceded(t, n), "ceded")
    by_count(names[1], lambda n: policy.forward_reserve(t, n), "forward reserve")
    by_count(names[2], lambda n: policy.backward_reserve(t, n), "backward reserve, the value at reserve 0")
    by_count(names[3], lambda n: policy.profit - policy.backward_reserve(t, n), "reserve")
    lines = policy.zero_lines(reserves)
    ledger.draw(f"Figure {names[4]}", reserves, {f"n = {n}": lines[:, n] for n in range(4)}, "reserve", "zero line")
    survival = {
        f"rate {rate}": 1 - rj.solve(rj.WorstCaseRuin(bounds, reserves, rate)).value for rate in (0.25, 0.5, 1, 2)
    }
    ledger.draw(f"Figure {names[5]}", reserves, survival, "reserve", "exact probability of survival")
    whole = rj.WorstCase(1, 1, 10 if loading else 4, 10 if loading else 4, loading).policy
    t = np.linspace(0, whole.horizon, 201)
    curves = {
        f"{count} contracts": whole.with_contracts(count).ceded(t) for count in ((10, 5, 1) if loading else (4, 2))
    }
    ledger.draw(f"Figure {names[6]}", t, curves, "time", "ceded")


def reproduce(ledger):
    ledger.paper = "Korn, Menkens and Steffensen (2012)"
    for loading, size, claims, *printed in printed_table("korn-menkens-steffensen").itertuples(index=False):
        income = float(size) * int(claims)
        problem = rj.WorstCase(1, float(size), int(claims), income, float(loading))
        item = f"Table {1 if income == 4 else 2}, loading {loading} and size {size}"
        ledger.compare(item, problem, printed[:1])
        ledger.record(item, "capital", printed[1], [(problem.policy.capital, 1e-12, False)])
        ledger.record(item, "return", printed[2], [(problem.policy.risk_free_return, 1e-12, False)])
    for loading, reserve in ((0, 0), (0, 1), (0.5, 1)):
        problem = rj.WorstCaseRuin(rj.WorstCase(1, 1, 4, 4, loading), reserve, rate=1)
        printed = f"{rj.solve(problem).diagnostics.printed_formula:.6f}"
        ledger.compare(f"Example 6.2, loading {loading}", problem, [printed], CAUSE)
    if not ledger.quick:
        figures(ledger, 0, (1, 3, 5, 8, 10, 12, 15))
        figures(ledger, 0.5, (2, 4, "6 and 7", 9, 11, 13, 16))
        counts, policy = range(1, 41), rj.WorstCase(1, 1, 10, 10, 0).policy
        profits = {"turnover 10": [policy.with_contracts(count).profit for count in counts]}
        ledger.draw("Figure 14, as profit by number of contracts", counts, profits, "contracts", "guaranteed profit")
