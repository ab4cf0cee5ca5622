"""Differentiable actuarial models in JAX.

Importing jaxact switches JAX to float64 for the whole process. The names below are the public API;
they load on first use, so that the command line starts without JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_EXPORTS = {
    "data.life_files": ["read_life_table"],
    "data.mortality": ["MortalityData"],
    "data.read_losses": ["read_counts", "read_losses"],
    "data.read_mortality": ["read_mortality"],
    "data.read_prices": ["read_prices"],
    "data.read_triangle": ["read_claims", "read_squares", "read_triangle"],
    "data.triangle": ["Claims", "Triangle"],
    "errors": ["DataWarning", "FitError", "FitWarning", "InputError"],
    "inference.batch": ["Fits", "fit_batch"],
    "inference.bootstrap": ["bootstrap"],
    "inference.draws": ["Draws"],
    "inference.estimate": ["Estimate"],
    "inference.fit": ["Fit", "fit"],
    "inference.laplace": ["laplace"],
    "inference.posterior": ["Posterior", "compare", "sample"],
    "inference.propagate": ["propagate"],
    "inference.sample_batch": ["sample_batch"],
    "inference.status": ["Status"],
    "models.alm.company": ["Company", "Line"],
    "models.alm.market": ["Market"],
    "models.base": ["Model", "Step", "parameter"],
    "models.life.contract": ["Contract", "Yearly"],
    "models.life.interest": ["YieldCurve"],
    "models.life.portfolio": ["LifePortfolio"],
    "models.losses.compound": ["AggregateClaims"],
    "models.losses.counts": ["NegativeBinomial", "Poisson"],
    "models.losses.families": [
        "Exponential",
        "ExponentialMixture",
        "Gamma",
        "InverseGaussian",
        "Lognormal",
        "Lomax",
        "Weibull",
    ],
    "models.losses.samples": ["Counts", "Losses"],
    "models.losses.transforms": ["Empirical", "Fixed", "Layer", "Mixture"],
    "models.mortality.adaptive": ["AdaptiveTrend"],
    "models.mortality.affine": ["Feller", "HullWhite", "OrnsteinUhlenbeck"],
    "models.mortality.affine_trend": ["FellerTrend", "HullWhiteTrend", "OrnsteinUhlenbeckTrend"],
    "models.mortality.family": ["APC", "CBD", "M7", "Plat"],
    "models.mortality.laws": ["Gompertz", "Makeham"],
    "models.mortality.lee_carter": ["LeeCarter"],
    "models.mortality.life_table": ["LifeTable"],
    "models.mortality.renshaw_haberman": ["RenshawHaberman"],
    "models.reserving.collective": ["CollectiveReserving"],
    "models.reserving.odp": ["OverdispersedPoisson"],
    "models.ruin.process": ["RiskProcess"],
    "workflows.aggregate": ["Aggregate", "aggregate", "simulate_aggregate"],
    "workflows.allocation": ["Allocation", "efficient_frontier", "optimise_allocation"],
    "workflows.alm": ["Alm", "alm", "risk_shares", "simulate_result"],
    "workflows.backtest": ["Backtest", "backtest", "backtest_ages"],
    "workflows.bases": ["mortality_bases"],
    "workflows.bayes": ["bayes_reserve"],
    "workflows.chain_ladder": ["bornhuetter_ferguson", "cape_cod", "chain_ladder", "odp_bootstrap"],
    "workflows.companies": ["read_company"],
    "workflows.contracts": ["Valuation", "present_value", "value_contract"],
    "workflows.dus": ["Dus", "dus"],
    "workflows.forecast": ["Forecast", "forecast"],
    "workflows.intensities": ["simulate_intensity", "simulate_survival"],
    "workflows.law_trends": ["makeham_trend"],
    "workflows.life_tables": ["life_table"],
    "workflows.losses": ["rank_families"],
    "workflows.portfolios": ["Portfolios", "simulate_claims"],
    "workflows.prediction": ["reserve"],
    "workflows.reserve_backtest": ["ReserveBacktest", "reserve_backtest"],
    "workflows.reserves": ["Reserve"],
    "workflows.ruin": ["Ruin", "ruin"],
    "workflows.ruin_paths": ["RuinPaths", "simulate_ruin"],
    "workflows.ruin_targets": ["required_capital", "required_loading", "required_retention"],
    "workflows.stop_loss": ["StopLoss", "stop_loss"],
    "workflows.storage": ["load", "save"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)

if TYPE_CHECKING:
    from jaxact.data.life_files import read_life_table as read_life_table
    from jaxact.data.mortality import MortalityData as MortalityData
    from jaxact.data.read_losses import read_counts as read_counts
    from jaxact.data.read_losses import read_losses as read_losses
    from jaxact.data.read_mortality import read_mortality as read_mortality
    from jaxact.data.read_prices import read_prices as read_prices
    from jaxact.data.read_triangle import read_claims as read_claims
    from jaxact.data.read_triangle import read_squares as read_squares
    from jaxact.data.read_triangle import read_triangle as read_triangle
    from jaxact.data.triangle import Claims as Claims
    from jaxact.data.triangle import Triangle as Triangle
    from jaxact.errors import DataWarning as DataWarning
    from jaxact.errors import FitError as FitError
    from jaxact.errors import FitWarning as FitWarning
    from jaxact.errors import InputError as InputError
    from jaxact.inference.batch import Fits as Fits
    from jaxact.inference.batch import fit_batch as fit_batch
    from jaxact.inference.bootstrap import bootstrap as bootstrap
    from jaxact.inference.draws import Draws as Draws
    from jaxact.inference.estimate import Estimate as Estimate
    from jaxact.inference.fit import Fit as Fit
    from jaxact.inference.fit import fit as fit
    from jaxact.inference.laplace import laplace as laplace
    from jaxact.inference.posterior import Posterior as Posterior
    from jaxact.inference.posterior import compare as compare
    from jaxact.inference.posterior import sample as sample
    from jaxact.inference.propagate import propagate as propagate
    from jaxact.inference.sample_batch import sample_batch as sample_batch
    from jaxact.inference.status import Status as Status
    from jaxact.models.alm.company import Company as Company
    from jaxact.models.alm.company import Line as Line
    from jaxact.models.alm.market import Market as Market
    from jaxact.models.base import Model as Model
    from jaxact.models.base import Step as Step
    from jaxact.models.base import parameter as parameter
    from jaxact.models.life.contract import Contract as Contract
    from jaxact.models.life.contract import Yearly as Yearly
    from jaxact.models.life.interest import YieldCurve as YieldCurve
    from jaxact.models.life.portfolio import LifePortfolio as LifePortfolio
    from jaxact.models.losses.compound import AggregateClaims as AggregateClaims
    from jaxact.models.losses.counts import NegativeBinomial as NegativeBinomial
    from jaxact.models.losses.counts import Poisson as Poisson
    from jaxact.models.losses.families import Exponential as Exponential
    from jaxact.models.losses.families import ExponentialMixture as ExponentialMixture
    from jaxact.models.losses.families import Gamma as Gamma
    from jaxact.models.losses.families import InverseGaussian as InverseGaussian
    from jaxact.models.losses.families import Lognormal as Lognormal
    from jaxact.models.losses.families import Lomax as Lomax
    from jaxact.models.losses.families import Weibull as Weibull
    from jaxact.models.losses.samples import Counts as Counts
    from jaxact.models.losses.samples import Losses as Losses
    from jaxact.models.losses.transforms import Empirical as Empirical
    from jaxact.models.losses.transforms import Fixed as Fixed
    from jaxact.models.losses.transforms import Layer as Layer
    from jaxact.models.losses.transforms import Mixture as Mixture
    from jaxact.models.mortality.adaptive import AdaptiveTrend as AdaptiveTrend
    from jaxact.models.mortality.affine import Feller as Feller
    from jaxact.models.mortality.affine import HullWhite as HullWhite
    from jaxact.models.mortality.affine import OrnsteinUhlenbeck as OrnsteinUhlenbeck
    from jaxact.models.mortality.affine_trend import FellerTrend as FellerTrend
    from jaxact.models.mortality.affine_trend import HullWhiteTrend as HullWhiteTrend
    from jaxact.models.mortality.affine_trend import OrnsteinUhlenbeckTrend as OrnsteinUhlenbeckTrend
    from jaxact.models.mortality.family import APC as APC
    from jaxact.models.mortality.family import CBD as CBD
    from jaxact.models.mortality.family import M7 as M7
    from jaxact.models.mortality.family import Plat as Plat
    from jaxact.models.mortality.laws import Gompertz as Gompertz
    from jaxact.models.mortality.laws import Makeham as Makeham
    from jaxact.models.mortality.lee_carter import LeeCarter as LeeCarter
    from jaxact.models.mortality.life_table import LifeTable as LifeTable
    from jaxact.models.mortality.renshaw_haberman import RenshawHaberman as RenshawHaberman
    from jaxact.models.reserving.collective import CollectiveReserving as CollectiveReserving
    from jaxact.models.reserving.odp import OverdispersedPoisson as OverdispersedPoisson
    from jaxact.models.ruin.process import RiskProcess as RiskProcess
    from jaxact.workflows.aggregate import Aggregate as Aggregate
    from jaxact.workflows.aggregate import aggregate as aggregate
    from jaxact.workflows.aggregate import simulate_aggregate as simulate_aggregate
    from jaxact.workflows.allocation import Allocation as Allocation
    from jaxact.workflows.allocation import efficient_frontier as efficient_frontier
    from jaxact.workflows.allocation import optimise_allocation as optimise_allocation
    from jaxact.workflows.alm import Alm as Alm
    from jaxact.workflows.alm import alm as alm
    from jaxact.workflows.alm import risk_shares as risk_shares
    from jaxact.workflows.alm import simulate_result as simulate_result
    from jaxact.workflows.backtest import Backtest as Backtest
    from jaxact.workflows.backtest import backtest as backtest
    from jaxact.workflows.backtest import backtest_ages as backtest_ages
    from jaxact.workflows.bases import mortality_bases as mortality_bases
    from jaxact.workflows.bayes import bayes_reserve as bayes_reserve
    from jaxact.workflows.chain_ladder import bornhuetter_ferguson as bornhuetter_ferguson
    from jaxact.workflows.chain_ladder import cape_cod as cape_cod
    from jaxact.workflows.chain_ladder import chain_ladder as chain_ladder
    from jaxact.workflows.chain_ladder import odp_bootstrap as odp_bootstrap
    from jaxact.workflows.companies import read_company as read_company
    from jaxact.workflows.contracts import Valuation as Valuation
    from jaxact.workflows.contracts import present_value as present_value
    from jaxact.workflows.contracts import value_contract as value_contract
    from jaxact.workflows.dus import Dus as Dus
    from jaxact.workflows.dus import dus as dus
    from jaxact.workflows.forecast import Forecast as Forecast
    from jaxact.workflows.forecast import forecast as forecast
    from jaxact.workflows.intensities import simulate_intensity as simulate_intensity
    from jaxact.workflows.intensities import simulate_survival as simulate_survival
    from jaxact.workflows.law_trends import makeham_trend as makeham_trend
    from jaxact.workflows.life_tables import life_table as life_table
    from jaxact.workflows.losses import rank_families as rank_families
    from jaxact.workflows.portfolios import Portfolios as Portfolios
    from jaxact.workflows.portfolios import simulate_claims as simulate_claims
    from jaxact.workflows.prediction import reserve as reserve
    from jaxact.workflows.reserve_backtest import ReserveBacktest as ReserveBacktest
    from jaxact.workflows.reserve_backtest import reserve_backtest as reserve_backtest
    from jaxact.workflows.reserves import Reserve as Reserve
    from jaxact.workflows.ruin import Ruin as Ruin
    from jaxact.workflows.ruin import ruin as ruin
    from jaxact.workflows.ruin_paths import RuinPaths as RuinPaths
    from jaxact.workflows.ruin_paths import simulate_ruin as simulate_ruin
    from jaxact.workflows.ruin_targets import required_capital as required_capital
    from jaxact.workflows.ruin_targets import required_loading as required_loading
    from jaxact.workflows.ruin_targets import required_retention as required_retention
    from jaxact.workflows.stop_loss import StopLoss as StopLoss
    from jaxact.workflows.stop_loss import stop_loss as stop_loss
    from jaxact.workflows.storage import load as load
    from jaxact.workflows.storage import save as save


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxact' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxact.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
