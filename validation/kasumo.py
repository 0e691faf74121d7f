"""Kasumo (2019). Rate 2, premium 6 and discount 0.1; cover is priced at the insurer's own loading."""

import dataclasses
import warnings
from functools import partial

import numpy as np
from kasumo_causes import causes
from ledger import printed_table
from scipy import stats

import ruinjax as rj

LAWS = {"Exp(0.5)": rj.Exponential(2), "Pareto(3, 2)": rj.Lomax(3, 2), "Pareto(2, 1)": rj.Lomax(2, 1)}
SMALL, LARGE = "Exp(0.5)", "Pareto(3, 2)"
# For each table: the claims, sigma, what its cases vary, and the barrier if it holds dividends at a fixed one.
TABLES = {
    4: (SMALL, 0, "retention", 10.27),
    5: (SMALL, 1, "barrier", None),
    6: (LARGE, 1, "barrier", None),
    7: (SMALL, 0, None, None),
    8: (SMALL, 0, "retention", None),
    9: (LARGE, 0, "retention", None),
    10: (None, 0.02, "law", None),
    11: (SMALL, 0.02, "retention", None),
    12: (LARGE, 0.02, "retention", None),
    14: (SMALL, 0, None, None),
    15: (SMALL, 0, "barrier", None),
    16: (LARGE, 0, None, None),
    17: (LARGE, 0, "barrier", None),
    18: (SMALL, 1, "share", None),
    19: (SMALL, 1, "barrier", None),
    20: (LARGE, 1, None, None),
    21: (LARGE, 1, "barrier", None),
}
BARRIERS = {(SMALL, 0): "10.27", (LARGE, 0): "9.35", (SMALL, 1): "12.35", (LARGE, 1): "11.50"}


def problem_for(law, sigma, u, barrier=None, **terms):
    model = rj.CramerLundberg(2, LAWS[law], premium=6, sigma=sigma)
    cover = rj.Treaty(**terms, price=rj.ExpectedValue(3 / float(LAWS[law].mean) - 1)) if terms else None
    if barrier is None:
        return rj.RuinProbability(model, u, reinsurance=cover)
    return rj.DividendValue(model, u, barrier, 0.1, cover)


def mixed(problem):
    """The closed form for uncapped Lomax claims as a gamma mixture of exponentials, by the trapezoid rule in log rate.

    It settles fourth digits, which the simulator cannot. Its error includes the change from a coarser rule.
    """
    law = problem.model.claims
    if not isinstance(law, rj.Lomax) or (problem.reinsurance and np.isfinite(problem.reinsurance.retention)):
        return None

    def solved(count):
        rates = np.geomspace(10 ** (-7 / (law.shape - 1)), 30, count) / law.scale
        weights = stats.gamma.pdf(rates * law.scale, law.shape) * rates
        mixture = rj.PhaseType(weights / weights.sum(), -np.diag(rates))
        with warnings.catch_warnings(action="ignore", category=rj.AccuracyWarning):
            return rj.solve(problem.replace({"model.claims": mixture, "reinsurance": None}), rj.Exact())

    fine, coarse = solved(48), solved(32)
    return dataclasses.replace(fine, error=fine.error + np.abs(fine.value - coarse.value) + 3e-7 * fine.value + 1e-7)


def tables(ledger):
    for (number, case), cells in printed_table("kasumo").groupby(["table", "case"], sort=False):
        if int(number) not in ((7, 14) if ledger.quick else TABLES):
            continue
        law, sigma, varied, barrier = TABLES[int(number)]
        settings = {"law": law, "barrier": barrier} | ({"retention": 10} if number in ("16", "17") else {})
        settings |= {varied: case if varied == "law" else float(case)} if varied else {}
        problem = problem_for(sigma=sigma, u=cells.u.astype(float).to_numpy(), **settings)
        item = f"Table {number}" + f", {varied} {case}" * bool(varied)
        ledger.compare(
            item, problem, cells.printed, partial(causes, int(number), problem, cells.printed), mixed(problem)
        )


def asymptote(share, u):
    """Table 13 prints k / (k + u), the subexponential asymptote for Lomax(2, 1) claims at a loading of 1."""
    model, cover = rj.CramerLundberg(2, LAWS["Pareto(2, 1)"], loading=1), rj.Treaty(share, price=rj.ExpectedValue(1))
    return rj.asymptotic_ruin(rj.RuinProbability(model, u, reinsurance=cover), "subexponential")


def asymptotic_table(ledger):
    for cell in printed_table("kasumo").query("table == '13'").itertuples():
        result = asymptote(float(cell.case), float(cell.u))
        found = [(result.value, result.error, False)]
        ledger.record(f"Table 13, share {cell.case}", f"u = {cell.u}", cell.printed, found)


def optimal_barriers(ledger):
    for (law, sigma), printed in BARRIERS.items():
        problem = problem_for(law, sigma, 5, barrier=10)
        searched = rj.optimize(problem, {"barrier": rj.Between(0, 30)}).parameters["barrier"]
        controlled = rj.solve(rj.MaximalDividends(problem.model, 5, 0.1))
        found = [(searched, 1e-4, False), (controlled.policy.barrier, controlled.diagnostics.step, False)]
        ledger.record(
            "Table 22", f"{law}, sigma {sigma}", printed, found, "the barrier is read off f'(b), which is inexact"
        )


def figures(ledger):
    u, barriers = 20 * np.linspace(0, 1, 81) ** 2, np.linspace(2, 20, 181)

    def family(name, law, sigma, field, values, **fixed):
        curves = {f"{field} {x:g}": rj.solve(problem_for(law, sigma, u, **fixed, **{field: x})).value for x in values}
        ledger.draw(
            f"{name}: {law}, sigma {sigma}", u, curves, "u", "dividends" if "barrier" in (field, *fixed) else "ruin"
        )

    def by_barrier(name, law, sigma, **terms):
        values = [rj.solve(problem_for(law, sigma, 2, b, **terms)).value for b in barriers]
        ledger.draw(f"{name}: {law}, sigma {sigma}", barriers, {"u = 2": values}, "barrier", "dividends")

    shares, caps = (1, 0.8, 0.6, 0.4, 0.2), (np.inf, 20, 15, 10, 5)
    by_barrier("Figure 3a", LARGE, 0)
    by_barrier("Figure 15", LARGE, 0, retention=10)
    family("Figure 3b", LARGE, 0, "barrier", (2, 6, 9.35, 14, 20))
    family("Figure 14", SMALL, 0, "barrier", (10.27, 12, 14, 18))
    family("Figure 16", SMALL, 1, "barrier", (10.49, 14, 16, 20))
    family("Figure 17", LARGE, 1, "barrier", (9.61, 32, 36, 40))
    for law, cap_figure in ((SMALL, 5), (LARGE, 6)):
        plain, noisy = float(BARRIERS[law, 0]), float(BARRIERS[law, 1])
        family("Figure 4", law, 0, "share", shares, barrier=plain)
        family(f"Figure {cap_figure}", law, 0, "retention", caps, barrier=plain)
        by_barrier("Figure 7", law, 1)
        family("Figure 8", law, 1, "barrier", (2, 6, noisy, 16, 20))
        family("Figure 9", law, 1, "share", shares, barrier=noisy)
        family("Figure 10", law, 1, "retention", caps, barrier=noisy)
        family("Figure 11", law, 0, "share", shares)
        family("Figure 12", law, 0.02, "share", shares)
    curves = {f"share {k}": asymptote(k, u).value for k in (1, 0.6, 0.2, 0.05)}
    ledger.draw("Figure 13", u, curves, "u", "asymptotic ruin")


def reproduce(ledger):
    ledger.paper = "Kasumo (2019)"
    for part in (tables,) if ledger.quick else (tables, asymptotic_table, optimal_barriers, figures):
        part(ledger)
