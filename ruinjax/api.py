"""The public names."""

from ruinjax.asymptotics import asymptotic_ruin, best_quota_share
from ruinjax.claims.empirical import Empirical
from ruinjax.claims.frozen import Tabulated
from ruinjax.claims.heavy import Burr, LogNormal, Lomax, Pareto, Weibull
from ruinjax.claims.light import Constant, Exponential, Gamma, Uniform
from ruinjax.claims.mixture import Mixture
from ruinjax.claims.phase_type import PhaseType
from ruinjax.claims.truncated import Truncated
from ruinjax.compare import Comparison, cross_validate
from ruinjax.convergence import Convergence, convergence
from ruinjax.data.bootstrap import Uncertainty, bootstrap
from ruinjax.data.claims import ClaimData, read_claims
from ruinjax.data.fitting import Fits, fit
from ruinjax.devices import use_device
from ruinjax.errors import AccuracyWarning, InputError, NotApplicableError
from ruinjax.methods.exact.method import Exact
from ruinjax.methods.hjb.howard import evaluate_policy, improve_policy, verify_policy
from ruinjax.methods.hjb.method import HJB
from ruinjax.methods.lattice.bellman import Bellman
from ruinjax.methods.lattice.seal import Seal
from ruinjax.methods.montecarlo.gradient import simulated_gradient
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.pde.method import PDE
from ruinjax.methods.volterra.general import solve_volterra
from ruinjax.methods.volterra.method import BlockByBlock
from ruinjax.models.arrivals import MarkovModulated, SparreAndersen
from ruinjax.models.levy import CramerLundberg, Diffusion, GammaProcess
from ruinjax.models.stock import LogNormalStock, Stock
from ruinjax.optimize.optimum import Frontier, Optimum
from ruinjax.optimize.search import frontier, optimize
from ruinjax.optimize.targets import RuinTarget
from ruinjax.optimize.training import train_policy
from ruinjax.presentable import plot
from ruinjax.problems.coefficient import AdjustmentCoefficient
from ruinjax.problems.control import MaximalDividends, MinimalRuin
from ruinjax.problems.dividends import DividendValue, ExpectedRuinTime
from ruinjax.problems.ruin import RequiredCapital, RuinProbability
from ruinjax.problems.worst_case import WorstCase, WorstCaseRuin
from ruinjax.reinsurance.approximations import diffusion_limit, translated_gamma
from ruinjax.reinsurance.policy import ReviewPolicy
from ruinjax.reinsurance.prices import ExpectedValue, ExponentialPremium, ModifiedVariance, StandardDeviation, Variance
from ruinjax.reinsurance.surplus_policy import SurplusPolicy
from ruinjax.reinsurance.treaties import Between, Treaties
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.reinsurance.worst_case import WorstCasePolicy
from ruinjax.results import Result, Status
from ruinjax.simulate import Paths, simulate
from ruinjax.solve import solve
from ruinjax.study.folder import read_sweep
from ruinjax.study.sweep import sweep

__all__ = [
    "HJB",
    "PDE",
    "AccuracyWarning",
    "AdjustmentCoefficient",
    "Bellman",
    "Between",
    "BlockByBlock",
    "Burr",
    "ClaimData",
    "Comparison",
    "Constant",
    "Convergence",
    "CramerLundberg",
    "Diffusion",
    "DividendValue",
    "Empirical",
    "Exact",
    "ExpectedRuinTime",
    "ExpectedValue",
    "Exponential",
    "ExponentialPremium",
    "Fits",
    "Frontier",
    "Gamma",
    "GammaProcess",
    "InputError",
    "LogNormal",
    "LogNormalStock",
    "Lomax",
    "MarkovModulated",
    "MaximalDividends",
    "MinimalRuin",
    "Mixture",
    "ModifiedVariance",
    "MonteCarlo",
    "NotApplicableError",
    "Optimum",
    "Pareto",
    "Paths",
    "PhaseType",
    "RequiredCapital",
    "Result",
    "ReviewPolicy",
    "RuinProbability",
    "RuinTarget",
    "Seal",
    "SparreAndersen",
    "StandardDeviation",
    "Status",
    "Stock",
    "SurplusPolicy",
    "Tabulated",
    "Treaties",
    "Treaty",
    "Truncated",
    "Uncertainty",
    "Uniform",
    "Variance",
    "Weibull",
    "WorstCase",
    "WorstCasePolicy",
    "WorstCaseRuin",
    "asymptotic_ruin",
    "best_quota_share",
    "bootstrap",
    "convergence",
    "cross_validate",
    "diffusion_limit",
    "evaluate_policy",
    "fit",
    "frontier",
    "improve_policy",
    "optimize",
    "plot",
    "read_claims",
    "read_sweep",
    "simulate",
    "simulated_gradient",
    "solve",
    "solve_volterra",
    "sweep",
    "train_policy",
    "translated_gamma",
    "use_device",
    "verify_policy",
]
