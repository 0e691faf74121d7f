"""Dickson and Waters (2006). The solver uses the paper's translated gamma law; the simulator the exact claims."""

import numpy as np
from ledger import printed_table

import ruinjax as rj

MODEL, PRICE = rj.CramerLundberg(100, rj.Exponential(1), premium=110), rj.ExpectedValue(0.2)
RETENTIONS = rj.Treaties(retention=np.arange(1, 101) / 10, price=PRICE, net_profit=True)
SHARES = rj.Treaties(np.arange(1, 101) / 100, price=PRICE, net_profit=True)
PAPER = rj.Bellman(2e-5, "distribution", truncation=0.5e-7)


def both(ledger, problem, solved):
    simulated = rj.solve(problem, ledger.simulator)
    pairs = zip(*map(np.ravel, (*solved, simulated.value, simulated.error)), strict=True)
    return [[(value, error, False), (mean, noise, True)] for value, error, mean, noise in pairs]


def by_horizon(problem):
    """The dynamic optimum for every term, and the static one for some, since each of those is a recursion."""
    static = np.full(10, np.nan)
    for term in (1, 4, 7):
        shorter = rj.solve(problem.replace({"horizon": term}), PAPER.replace({"tolerance": 1e-3}))
        static[term - 1] = shorter.diagnostics.static_value
    strategies = rj.solve(problem, PAPER).diagnostics
    static[-1] = strategies.static_value
    return strategies.by_term, static


def reproduce(ledger):
    ledger.paper = "Dickson and Waters (2006)"
    example = rj.MinimalRuin(MODEL, 23, RETENTIONS, review=1, horizon=10, checked_every=1)
    table = example.replace({"u": np.arange(5, 41, 5)})
    result = rj.solve(table, PAPER)
    for term, cells in printed_table("dickson-waters").groupby("term"):
        solved = result.diagnostics.by_term[int(term) - 1], result.diagnostics.by_term_error[int(term) - 1]
        found = both(ledger, table.replace({"horizon": int(term)}).under(result.policy), solved)
        for cell, pair in zip(cells.itertuples(), found, strict=True):
            ledger.record(f"Table 7.1, term {term}", f"u = {cell.u}", cell.printed, pair)
            retention = result.policy.treaty(float(cell.u), int(term)).retention
            ledger.record(
                f"Table 7.1 retentions, term {term}", f"u = {cell.u}", cell.retention, [(retention, 0, False)]
            )
    uncovered = example.replace({"treaties": None})
    pareto = rj.MinimalRuin(MODEL.replace({"claims": rj.Lomax(4, 3)}), 49, None, review=1, horizon=10)
    for item, cell, problem, printed in (
        ("Example 7.1", "no cover", uncovered, "0.0520"),
        ("Example 7.1", "dynamic retention", example, "0.0260"),
        ("Example 7.1", "static retention 1.6", example.replace({"treaties.retention": 1.6}), "0.0294"),
        ("Example 7.1", "any retention, net profit or not", example.replace({"treaties.net_profit": False}), "0.0257"),
        (
            "Example 7.1",
            "any share, net profit or not",
            example.replace({"treaties": SHARES.replace({"net_profit": False})}),
            "0.0498",
        ),
        ("Example 7.2", "no cover", pareto, "0.0504"),
    ):
        solved = rj.solve(problem, PAPER)
        ledger.record(item, cell, printed, both(ledger, problem.under(solved.policy), (solved.value, solved.error))[0])
    ledger.compare("Example 7.1, exact law", example, ["0.0260"])
    for cell, problem, term, printed in (
        ("best static retention, 5 years", example.replace({"horizon": 5}), "static_retention", "1.3"),
        ("best static retention, 10 years", example, "static_retention", "1.6"),
        ("best static share, 4 years", example.replace({"horizon": 4, "treaties": SHARES}), "static_share", "1.00"),
    ):
        ledger.record("Example 7.1", cell, printed, [(getattr(rj.solve(problem, PAPER).diagnostics, term), 0, False)])
    dear = {"retention, loading 0.3": RETENTIONS.replace({"price.loading": 0.3})}
    for name, base, more in (("Figure 7.1", example, {}), ("Figure 7.2", pareto, dear)):
        curves = {"no cover": rj.solve(base.replace({"treaties": None}), PAPER).diagnostics.by_term}
        for kind, treaties in ({"share": SHARES, "retention": RETENTIONS} | more).items():
            curves[f"dynamic {kind}"], curves[f"static {kind}"] = by_horizon(base.replace({"treaties": treaties}))
        ledger.draw(name, range(1, 11), curves, "horizon", "ruin")
