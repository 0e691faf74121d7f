"""Every safety factor in the error of a deterministic method, with its reason.

`tests/methods/test_safety.py` measures the margin that each leaves on problems with a known answer.
"""

from typing import NamedTuple


class ErrorModel(NamedTuple):
    """How the answers on the steps h, 2h and 4h become one, with an error.

    The term in h^`order` is extrapolated away, and the error starts from the gap between two such extrapolations. With
    no order the finest answer stands. To that comes the larger of the two changes between levels, each weighted.
    """

    order: int | None
    last_change: float
    earlier_change: float = 0.0


# Lattices: Bellman and Seal.

SMOOTH = ErrorModel(2, 1 / 8)
"""The expansion in h^2 holds, but for kinks of the value that lie anywhere in their cells."""
KINKED = ErrorModel(2, 1 / 2, 1 / 16)
"""A decision or an atom within a cell leaves uneven errors, and two levels can agree by chance."""
JUMPING = ErrorModel(2, 9 / 8, 1 / 4)
"""A jump within a cell leaves an error of first order, which is as large as the last change."""
FIRST_ORDER = ErrorModel(1, 0)
"""Under a barrier ties count whole, which gives a density at zero half a step too much on every level."""
BY_CLAIM = ErrorModel(2, 1 / 3)
"""Claims and waits are split between two nodes, so all of the term in h^2 may be uneven."""
OFF_LATTICE_BREAKS = 2.0
"""Seal's lattice passes through one break of the law only, and the others make the convergence uneven."""
SETTLED = 0.05
"""Extrapolating means little while the coarse levels differ by more than this part of the value."""
LATTICE_RIPPLE_WIDTH = 1 / 4
"""On the steps over which a grid blurs a ripple: Seal's lattice only spreads each atom over its neighbours."""
LATTICE_RIPPLE_RISE = 1 / 2
"""On psi (1 - log psi) / horizon, which stands for the rate of ruin at the horizon, and is above it."""

JUMP_BY_ROUGHNESS = 3.0
"""A value read from four cells is off by up to 2.2 times their third difference, at a jump or half-way up one."""
SPREAD_TIES = 1.25
"""On the rise over a grain of round claims: half a tie is lost, and some sums are over twice as likely as most."""
KINK_BETWEEN_NODES = 1 / 3
"""At a part p of a step, a cubic misses a kink by this times p (1 - p) times the fourth difference."""
TIES_BY_RUIN = 4.0
"""A tie that a lattice cannot hold is no likelier than this many times ruin, half of which it would be."""

LATTICE_ROUNDING = 5e-10
"""Damped transforms wrap around by exp(-23), and magnify rounding by up to exp(23 / 2)."""
PERIOD_ROUNDING = 1e-11
"""What each further period adds to that."""
ROUNDING_BY_GAIN = 9e-11
"""It grows with the root of the nodes, and with the square of the part of the premium that the surplus gains."""
WALK_ROUNDING = 3.2e-11
"""That of the four transforms behind the law of the highest loss."""
ROUNDS_TO_COME = 30.0
"""The changes that further rounds would make to the ladder heights, in units of the last."""
MOST_OFF_ROUND = 1e-7
"""A loss with less mass than this off the round amounts has none, but for the rounding of its transform."""
UNREACHED_DEVIATIONS = 6.5
"""The surplus gains this many standard deviations more than its mean with a chance below 1e-9."""

# Integral and differential equations: BlockByBlock and PDE.

# With no order to rely on, the whole last change is the error. The one before, shrunk as the scheme's order would
# shrink it, guards against two levels that agree by chance.
SECOND_ORDER = ErrorModel(None, 1, 1 / 4)
"""Finite differences across a kink of the claims' tail."""
THIRD_ORDER = ErrorModel(None, 1, 1 / 8)
"""The renewal equation and collocation, which have a higher order only where the claims' tail is smooth."""
FOURTH_ORDER = ErrorModel(None, 1, 1 / 16)
"""Simpson's and Runge and Kutta's rules on smooth functions."""
FIFTH_ORDER = ErrorModel(None, 1, 1 / 32)
"""Finite differences by quintics, for a smooth tail."""
SEVERAL_BREAKS = ErrorModel(None, 6, 6 / 4)
"""Sums of the claims' breaks fall inside the blocks of a graded mesh, and whole meshes then agree by chance."""
SEVERAL_BREAKS_IN_TIME = ErrorModel(None, 6, 6 / 8)
"""The same on a finite horizon, where the kinks move and so leave less to chance."""
MOVING_KINK = ErrorModel(None, 6, 6 / 4)
"""On a finite horizon one break, such as a retention, sends a kink across the blocks, which ring at every surplus."""
CLAIMS_THAT_SMOOTH = 8
"""With more claims than this before the horizon, too few paths feel that kink."""
BREAK_FACTOR = 2.0
"""On the error from the levels: one break, or the boundary layer behind it, makes the convergence uneven."""
UNRESOLVED_FACTOR = 20.0
"""On the blocks' last Legendre coefficients: beside a kink, many later ones are nearly as large."""
NEIGHBOUR_WEIGHT = 0.5
"""On the errors at nearby surpluses: two grids can agree at one point by chance."""
TABLE_FACTOR = 2.0
"""On what a numerical law's error does to an answer: it acts on both the rate and the size of the claims."""

RIPPLE_HEIGHT = 0.25
"""A sawtooth of period p, integrated, strays from its mean by p / 8 of its jump, which may be twice its mean."""
STEPS_MISSED = 6.0
"""A grid flattens a ripple whose period is fewer steps than this, and rounds a kink over as many."""
RESOLVED_RIPPLE = 1 / 3
"""The part of that width that counts once a grid follows the ripple: random problems on whole claims needed 0.19."""
LIGHT_ATOMS = 0.3
"""Atoms with less mass than this make no ripple: their kinks are few, and there the levels do differ."""
KINK_HEIGHT = 0.3
"""A polynomial through a kink strays by about this part of a step times the jump of the derivative."""

WRAPPED_BLOCKS = 2.0
"""On what wraps around the transform's circle. It is measured at the circle's end, and grows from there."""
COARSE_BLOCKS = 2.0
"""On steps of over half a mean claim the error is of first order, and so just as large as the last change."""
UNRESOLVED_STEP = 4.0
"""In mean claims. From this step on no level says anything near 0; below it the doubt falls as the fourth power."""
VOLTERRA_ROUNDING = 1e-11
"""Relative: the quadrature of the claims' tail is the same on all levels."""
VOLTERRA_ROUNDING_PER_CLAIM = 1.2e-14
"""Relative, for each mean claim in the range: rounding in the rate of decay compounds along it."""
FFT_ROUNDING = 2e-12
"""Of the largest tilted value: undoing the damping magnifies the transform's rounding."""
SUBSTITUTION_ROUNDING = 1e-13
"""Of the largest value: forward substitution sums up to 16,384 terms for each."""
ELIMINATION_ROUNDING = 2e-10
"""Relative: dense elimination on a graded mesh loses six digits."""
UNDAMPED_ROUNDING = 1e-7
"""Relative: with no discount or horizon, rounding adds up over the whole mesh, and the levels share much of it."""
PENALTY_ROUNDING = 1e-15
"""Absolute: a Gerber-Shiu function is V(0) plus a sum that nearly cancels it."""
PENALTY_QUADRATURE = 2e-7
"""Relative: a user's penalty is integrated by one rule on all levels, so their gaps do not show its error."""
DIFFERENCES_ROUNDING = 1e-10
"""Absolute: finite differences give ruin as one less survival, after many squarings of a matrix."""
TIME_STEP_ROUNDING = 5e-15
"""Absolute, for each time step: it spreads rounding from where ruin is likely to every surplus."""
CLAIM_COUNT_ROUNDING = 2e-15
"""Absolute, times the root of the number of claims: in a large book premium and claims nearly cancel."""
STEP_MATRIX_ROUNDING = 2e-9
"""Relative: every time step repeats the rounding of one matrix."""
NOISE_FACTOR = 10.0
"""A value below 1e-9 that is within this many errors of 0 may be all rounding."""

POSITIVE_SUM_ROUNDING = 4e-15
"""Relative, for each term of a closed form that adds positive numbers."""
FUNCTION_ROUNDING = 1e-14
"""Relative, times the condition number of a special function or a root."""
SIGNED_SUM_ROUNDING = 2e-14
"""Relative, times the condition number of a matrix exponential that has a root in it or terms of both signs."""
CANCELLATION_ROUNDING = 1e-13
"""Of the larger term, where a closed form is a difference of two that are each computed."""
CONTOUR_ROUNDING = 2e-15
"""Of the terms of a contour integral, for each unit in their exponent."""

# The capital for a target.

NEWTON_CURVATURE = 4.0
"""On the relative change of psi's derivative over the points that give it: the last step may reach further."""
NEWTON_DERIVATIVE = 1e-6
"""Relative: a central difference over 1e-4 of the capital leaves the derivative about this uncertain."""

# A policy on a uniform grid, followed continuously or chosen at each claim; and games.

CONTROL = ErrorModel(2, 1 / 8)
"""The scheme is of second order, but atoms and switches of the control spoil the expansion."""
CONTROL_ROUNDING = 5e-10
"""Absolute: the transforms and eliminations of a grid with thousands of nodes."""
ATOM_WEIGHT = 0.4
"""On the second differences that an atom leaves: twice the most that restatements on round claims showed."""
MOST_CHANGES = 20.0
"""Changes between levels that do not shrink at all count this many times."""
LAST_CLAIM_FACTOR = 2.0
"""The treaty in force at the top lasts until the next claim, which can cost as much again as the choice above."""
DISCRETE_GAME = ErrorModel(1, 0)
"""A game in discrete time differs from the continuous one by a term in the step, and smooth higher ones."""
GAME_ROUNDING = 1e-15
"""Of the premium and the claims together, for each step: every step adds to a sum of that size."""

# A year's loss: prices, quantiles and tail means.

LOSS_ROUNDING = 3e-12
"""Of a sum of masses, whatever the claims: the transforms' own rounding, magnified where the damping is undone."""
LOSS_ROUNDING_PER_CLAIM = 2e-15
"""Ten units in the last place of the exponent, whose terms are as large as the number of claims."""
ROUNDING_BEFORE_DAMPING = 6e-17
"""That of a term of the transform, which undoing a light damping may magnify beyond the above."""
BEND_FACTOR = 6
"""A tail is read off a parabola, which differs from a line by 1.875 second differences. This is three times that."""
PARABOLA_ROUNDING = 12
"""The sizes of that parabola's weights add up to 11.5."""
PRICE_COARSENING = 4
"""The error is the whole change from a lattice this much coarser, which covers any order of at least a half."""
PRICE_QUADRATURE = 2e-7
"""Relative. Both lattices share the means of one claim, and so do not show the error of their quadrature."""
PRICE_TABLE_FACTOR = 4
"""A figure is a difference or a ratio of a law's stop-loss premiums, so the error of its table counts several times."""
RECOVERY_WRAP_AROUND = 1e-10
"""The most mass that wraps around the lattice of a cover's recoveries."""
RECOVERY_CANCELLATION = 1e-12
"""The masses are second differences of stop-loss premiums, and so lose this part of their size in steps."""
AXIS_WRAP_AROUND = 1e-7
"""The most mass that wraps around an axis of a tower, which is damped by exp(-16)."""
FIGURE_CHANGE_FACTOR = 2
"""The change from a lattice twice as coarse is the error at first order, and atoms can make it less by chance."""
FIGURE_QUADRATURE = 1e-7
"""Relative. Both lattices share the points that stand for the claims, and so do not show their error."""
LOST_MASS = 1e-10
"""What the lattice may lack below its window and by wrap-around, which counts in a mean at the full distance."""
QUANTILE_WEIGHT = 0.1
"""The tail mean is least at the true quantile, so an error in that moves it at second order only."""
EVEN_STEPS = 0.05
"""Among even masses, a quantile read off a straight line is right to this part of a step."""
UNEVEN_STEPS = 2
"""Among uneven ones it may be off by the spread of the cubic weights."""

# Any model, by its characteristics: the Markov chain of HJB.

CHAIN = ErrorModel(2, 1 / 64)
"""The scheme is of second order. A little of the last change guards against extrapolations that agree by chance."""
UNEVEN_CHAIN = 2.0
"""On the error from the levels, which just covers first order: cells wider than the claims can give less."""
KINKED_CHAIN = ErrorModel(2, 1 / 8, 1 / 64)
"""Sums of atoms put kinks anywhere in their cells."""
CEDING_CHAIN = ErrorModel(2, 1 / 4, 1 / 32)
"""Each level has its own treaties, and what they lose beside the best one falls less evenly."""
KINK_IN_THE_CHAIN = 4.0
"""On the gap between cubics through neighbouring nodes: extrapolation doubles what a kink between them does."""
SMEARED_JUMP = 8.0
"""On the largest last change near a jump of the answer, since all levels pass through the jump's middle."""
RISE_IN_TIME = 2.0
"""On the usual rate of ruin at the horizon, where the coefficients change with time and so may be at their worst."""
UNSEEN_STEPS = 1.0
"""Of what V gains between two ties, if no level resolves them. A smooth curve misses such stairs by half of that."""
CHAIN_ROUNDING = 2e-12
"""Of 1 or a larger value: the jumps' weights are differences of a table, and elimination spreads their rounding."""
BEYOND_THE_CHAIN = 2.0
"""On what is added for the surpluses above the mesh, which takes V to fall there as a power."""
BY_MORE_STATES = 0.15
"""Of what over twice as many states of the arrivals change: their own error is a small part of it."""
ROUNDS_OF_HOWARD = 2.0
"""On the last change of a policy iteration, which as a rule ends far faster than by halves."""
JUMP_TABLE = 3e-6
"""Relative, for each e-fold of rarity: all levels share a table, which adds up to 1e-6 to the variance of a jump."""
