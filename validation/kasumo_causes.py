"""Why Kasumo's cells differ. Each cause is a recipe for the printed values, and is given only where it yields them."""

import numpy as np
from ledger import printed_table

import ruinjax as rj

# A cause is given for a cell if it accounts for this much of the gap, and comes this close to the print.
EXPLAINED, CLOSE = 0.8, 0.03
STEP = 0.01


def halved_survival(problem, solved, printed):
    """survival is printed at half its value, as it would be if psi(0) were 2/3 and not 1/3"""
    return 1 - (1 - solved) / 2


def coarse_step(problem, solved, printed):
    """the step of 0.01 is 300 times the boundary layer, sigma^2 / 2c; the printed scheme on it gives this value"""
    claims, half_variance = problem.model.claims, problem.model.sigma**2 / 2
    drift = 6 - 2 * float(claims.mean)

    def kernel(u, x):
        return -(drift + 2 * claims.stop_loss(u - x)) / half_variance

    # Equation (4.2.52), scaled so that its limit is 1.
    steps = round(problem.u.max() / STEP)
    return 1 - rj.solve_volterra(kernel, lambda u: drift * u / half_variance, problem.u, steps=steps).value


def rescaled_survival(problem, solved, printed):
    """besides that step, survival is scaled by one factor, as it is when divided by its value at a finite surplus"""
    survival = (
        1 - solved - coarse_step(problem, solved, printed) + rj.solve(problem.replace({"reinsurance": None})).value
    )
    return 1 - survival * np.median((1 - printed[1:]) / survival[1:])


def cut_digits(problem, solved, printed):
    """the digits are cut off, not rounded"""
    return np.floor(1e4 * solved) / 1e4


def row_of_table_15(problem, solved, printed):
    """the row repeats that of Table 15, which has no diffusion"""
    row = printed_table("kasumo").query("table == '15' and case == '20'").printed.astype(float).to_numpy()
    return row if problem.barrier == 20 and problem.model.sigma else np.inf


def _rescaled(problem, solved, printed):
    excess = np.maximum(problem.u - problem.barrier, 0)
    return (solved - excess) * (printed[0] - excess[0]) / (solved[0] - excess[0]), excess


def common_factor(problem, solved, printed):
    """all cells of this barrier are off by one factor, so the difference lies in the divisor f'(b) of (4.2.2)"""
    return sum(_rescaled(problem, solved, printed))


def excess_from_the_grid(problem, solved, printed):
    """besides the factor in f'(b), the excess is counted from the nearest tabulated u and not from the barrier"""
    value, excess = _rescaled(problem, solved, printed)
    return value + (excess > 0) * (problem.u - 2 * round(problem.barrier / 2))


DIVIDENDS = (row_of_table_15, common_factor, excess_from_the_grid)
RECIPES = dict.fromkeys((9, 16), (halved_survival,)) | dict.fromkeys((10, 11, 12), (coarse_step, rescaled_survival))
RECIPES |= dict.fromkeys((4, 5, 6, 15, 19, 21), DIVIDENDS) | {20: (cut_digits,)}


def causes(table, problem, printed, solved):
    """For each cell, the first cause that accounts for its gap, and for those of two others in its row."""
    printed, found = np.array(printed, float), np.full(len(solved), "", object)
    allowed = np.minimum((1 - EXPLAINED) * np.abs(solved - printed), CLOSE * printed) + 5e-5
    for recipe in reversed(RECIPES.get(table, ())):
        fits = np.abs(recipe(problem, solved, printed) - printed) <= allowed
        found[fits & (fits.sum() >= 3)] = recipe.__doc__
    return found
