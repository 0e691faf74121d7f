"""The public names."""

from ruinjax.claims.empirical import Empirical
from ruinjax.claims.heavy import Burr, LogNormal, Lomax, Pareto, Weibull
from ruinjax.claims.light import Constant, Exponential, Gamma, Uniform
from ruinjax.claims.mixture import Mixture
from ruinjax.claims.phase_type import PhaseType
from ruinjax.compare import Comparison, cross_validate
from ruinjax.errors import AccuracyWarning, InputError, NotApplicableError
from ruinjax.methods.exact.method import Exact
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.volterra.general import solve_volterra
from ruinjax.methods.volterra.method import BlockByBlock
from ruinjax.models.levy import CramerLundberg, Diffusion, GammaProcess
from ruinjax.problems.dividends import DividendValue, ExpectedRuinTime
from ruinjax.problems.ruin import RequiredCapital, RuinProbability
from ruinjax.reinsurance.policy import ReviewPolicy
from ruinjax.reinsurance.prices import ExpectedValue, ExponentialPremium, ModifiedVariance, StandardDeviation, Variance
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.results import Result, Status
from ruinjax.solve import solve

__all__ = [
    "AccuracyWarning",
    "BlockByBlock",
    "Burr",
    "Comparison",
    "Constant",
    "CramerLundberg",
    "Diffusion",
    "DividendValue",
    "Empirical",
    "Exact",
    "ExpectedRuinTime",
    "ExpectedValue",
    "Exponential",
    "ExponentialPremium",
    "Gamma",
    "GammaProcess",
    "InputError",
    "LogNormal",
    "Lomax",
    "Mixture",
    "ModifiedVariance",
    "MonteCarlo",
    "NotApplicableError",
    "Pareto",
    "PhaseType",
    "RequiredCapital",
    "Result",
    "ReviewPolicy",
    "RuinProbability",
    "StandardDeviation",
    "Status",
    "Treaty",
    "Uniform",
    "Variance",
    "Weibull",
    "cross_validate",
    "solve",
    "solve_volterra",
]
