"""Hald and Schmidli (2004) and Schael (2003), which print formulas and no tables: each is evaluated at one setting."""

import numpy as np

import ruinjax as rj

PRICE = rj.ExpectedValue(0.3)


def single_equation(ledger, item, model, printed, cause=""):
    """`printed` maps "rho", "share" and "coefficient" to the values of the paper's formulas."""
    best = rj.best_quota_share(model, PRICE)
    problem = rj.AdjustmentCoefficient(model, rj.Treaty(price=PRICE))
    found = rj.optimize(problem, {"reinsurance.share": rj.Between(0, 1)})
    share = found.parameters["reinsurance.share"]
    searched = {"rho": share * found.value, "share": share, "coefficient": found.value}
    for name, value in printed.items():
        both = [(getattr(best, name), 1e-10, False), (searched[name], 1e-6, False)]
        ledger.record(item, name, f"{value:.6f}", both, cause)


def hald_schmidli(ledger):
    """The insurer's loading is 0.2 and the reinsurer's 0.3."""
    shape, rate = 2, 2
    rho = rate * (1 - 1.3 ** (-1 / (shape + 1)))
    coefficient = rate * (shape * 0.3 + (shape + 1) * (1 - 1.3 ** (shape / (shape + 1)))) / (shape * 0.1)
    printed = {"rho": rho, "share": rho / coefficient, "coefficient": coefficient}
    single_equation(ledger, "Example 1, Gamma(2, 0.5)", rj.CramerLundberg(1, rj.Gamma(shape, 1 / rate), 1.2), printed)
    for g in (1, 2):
        model = rj.SparreAndersen(rj.Gamma(g, 1 / g), rj.Exponential(1), 1.2)
        cause = "Theorem 2 gives 1 - (1 + eta)^(-g / (1 + g)), which is the printed formula only at g = 1"
        single_equation(ledger, f"Example 2, g = {g}", model, {"rho": 1 - (g * 1.3) ** (-1 / (1 + 1 / g))}, cause)


def schael(ledger):
    """Claims of mean 1 at rate 1, and a loading of 0.5, so that kappa is 1/3."""
    u, model = np.array([0, 1, 2, 6]), rj.CramerLundberg(1, rj.Exponential(1), 1.5)
    uncontrolled, price = [f"{x:.4f}" for x in 2 / 3 * np.exp(-u / 3)], rj.ExpectedValue(0.7)

    def each_claim(treaties, **investing):
        return rj.MinimalRuin(model, u, treaties, "each_claim", **investing)

    def one_step(item, problem, formula):
        step = rj.improve_policy(problem).one_step
        for x, printed, value, error in zip(u, formula, step.value, step.error, strict=True):
            ledger.record(item, f"u = {x}", f"{printed:.4f}", [(value, error, False)])

    ledger.compare("Theorem 1", each_claim(rj.Treaties(rj.Between(0, 1), price=rj.ExpectedValue(1.3))), uncontrolled)
    cap, income = 1.5, 1.5 - 1.7 * np.exp(-1.5)
    rest = np.where(cap <= u, np.exp(-u / 3 - 2 * cap / 3), np.exp((u - cap) / income - cap))
    one_step("Lemma 1", each_claim(rj.Treaties(1, cap, price=price)), (3 * np.exp(-u / 3) - rest) / (3 + income))
    policy = rj.improve_policy(each_claim(rj.Treaties(1, rj.Between(0, 30), price=price))).policy
    surplus = np.linspace(0, 1, 1001)
    first_covered = surplus[np.argmax(policy.retention_at(surplus) < 10)]
    ledger.record("Theorem 2", "x0", f"{3 * np.log(1.7 / 1.5):.1f}", [(first_covered, 0, False)])
    # Lemma 2's expectation over an exponential wait and a lognormal return, with half the surplus invested.
    stock = rj.LogNormalStock(0.1, 0.3)
    (waits, by_wait), (normals, by_normal) = np.polynomial.laguerre.laggauss(60), np.polynomial.hermite.hermgauss(40)
    returns = np.expm1(0.055 * waits[:, None] + 0.3 * np.sqrt(2 * waits[:, None]) * normals)
    inner = np.exp(-(1.5 * waits[:, None] + u[:, None, None] * (1 + returns / 2)) / 3)
    one_step("Lemma 2", each_claim(None, stock=stock, invested=0.5), inner @ by_normal @ by_wait / np.sqrt(np.pi))
    ledger.compare("Theorem 3, q < 0", each_claim(None, stock=stock.replace({"drift": -0.02})), uncontrolled)
    policy = rj.improve_policy(each_claim(None, stock=stock)).policy
    ledger.record("Theorem 3, q > 0", "invested at u = 0.5", "1.00", [(policy.invested[policy.cell(0.5)], 0, False)])


def reproduce(ledger):
    ledger.paper = "Hald and Schmidli (2004)"
    hald_schmidli(ledger)
    ledger.paper = "Schael (2003)"
    schael(ledger)
