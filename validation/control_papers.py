"""Hald and Schmidli (2004) and Schael (2003), which print formulas and no tables: each is evaluated at one setting."""

import numpy as np

import ruinjax as rj

PRICE = rj.ExpectedValue(0.3)


def single_equation(ledger, item, model, printed, cause=""):
    best = rj.best_quota_share(model, PRICE)
    found = rj.optimize(
        rj.AdjustmentCoefficient(model, rj.Treaty(price=PRICE)), {"reinsurance.share": rj.Between(0, 1)}
    )
    searched = found.parameters["reinsurance.share"] * found.value
    ledger.record(item, "rho", f"{printed:.6f}", [(best.rho, 1e-10, False), (searched, 1e-6, False)], cause)


def reproduce(ledger):
    ledger.paper = "Hald and Schmidli (2004)"
    single_equation(
        ledger, "Example 1, Gamma(2, 0.5)", rj.CramerLundberg(1, rj.Gamma(2, 0.5), 1.2), 2 * (1 - 1.3 ** (-1 / 3))
    )
    for g in (1, 2):
        model = rj.SparreAndersen(rj.Gamma(g, 1 / g), rj.Exponential(1), 1.2)
        cause = "Theorem 2 gives 1 - (1 + eta)^(-g / (1 + g)), which is the printed formula only at g = 1"
        single_equation(ledger, f"Example 2, g = {g}", model, 1 - (g * 1.3) ** (-1 / (1 + 1 / g)), cause)
    ledger.paper = "Schael (2003)"
    u, dear = np.array([0, 1, 2, 6]), rj.Treaties(rj.Between(0, 1), price=rj.ExpectedValue(1.3))
    problem = rj.MinimalRuin(rj.CramerLundberg(1, rj.Exponential(1), 1.5), u, dear, "each_claim")
    ledger.compare("Theorem 1", problem, [f"{x:.4f}" for x in 2 / 3 * np.exp(-u / 3)])
