"""The study of `jaxact alm`."""

import dataclasses
import itertools
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxact.data import model_files
from jaxact.data.alm.model_file import OF_SEVERAL_YEARS, CompanyFile, NamedWeights
from jaxact.errors import DataWarning, InputError, about, require_choice, warn
from jaxact.inference.chunks import side_by_side
from jaxact.inference.status import Status
from jaxact.models.alm.company import Company, require_weights
from jaxact.models.base import with_fields
from jaxact.numerics.keys import key_of, two_keys
from jaxact.numerics.tracing import on_host
from jaxact.studies.base import Computed
from jaxact.workflows.alm.allocation import Allocation, efficient_frontier, optimise_allocation
from jaxact.workflows.alm.checks import require_company, tail_level
from jaxact.workflows.alm.lattices import exact_tables, for_lattices, summary_of
from jaxact.workflows.alm.read_company import company_of
from jaxact.workflows.alm.result import METHODS, Alm, alm, risk_shares
from jaxact.workflows.alm.roll_forward import BalanceSheets, roll_forward
from jaxact.workflows.alm.scenarios import marginals_of

CURVE = np.concatenate([[0.001, 0.002, 0.005], np.linspace(0.01, 0.99, 50), [0.995]])
_FRONTIER_SCENARIOS = 2**17


def _weights(company: Company, section: NamedWeights) -> np.ndarray:
    with about(f"allocation {section.name!r}"):
        weights = section.weights
        if isinstance(weights, dict):
            for name in weights:
                require_choice("asset", name, company.asset_names)
            weights = [weights.get(name, 0.0) for name in company.asset_names]
        is_list = isinstance(weights, list)
        if not is_list or not all(type(weight) in (int, float) for weight in weights):
            raise InputError("weights must be a list of numbers, or a table of them by asset")
        require_weights(weights, len(company.asset_names))
        return np.array(weights, float)


def _free_name(name: str, taken: list[str]) -> str:
    """An allocation's name, with a number if another row has it."""
    if name not in taken:
        return name
    numbered = (f"{name} ({number})" for number in itertools.count(2))
    free = next(each for each in numbered if each not in taken)
    warn(f"another allocation is named {name!r}, so this one is shown as {free!r}", DataWarning)
    return free


def _risk_free(company: Company, given_rate: float | None) -> Company:
    """The company if every asset surely earned a rate.

    By default that is the one-year rate of interest, or else the steadiest asset's mean.
    """
    mean, covariance = on_host(company.market.moments(company.periods))
    rate = mean[np.argmin(np.diagonal(covariance))]
    if company.short_rate is not None:
        rate = 1 / float(company.short_rate.bond_price(1.0)) - 1
    rate = rate if given_rate is None else given_rate
    zeros = np.zeros(len(mean))
    periods = float(company.periods)
    per_period = np.log1p(rate / periods) if company.market.additive else np.log1p(rate) / periods
    log_mean = zeros + per_period
    market = with_fields(company.market, log_mean=log_mean, log_sd=zeros)
    return with_fields(company, market=market, bonds={})


@dataclasses.dataclass(frozen=True)
class AlmStudy(Computed):
    """Every figure comes from one set of scenarios, and is computed when it is first used."""

    subject: str
    file: CompanyFile
    company: Company
    method: str
    key: Any

    @property
    def status(self) -> Status:
        return self.best.status if self.best else Status.CONVERGED

    @property
    def level(self) -> float:
        return tail_level(self.file.risk_level)

    @property
    def run(self) -> Any:
        return partial(alm, key=self.key, scenarios=self.file.scenarios, nodes=self.file.nodes)

    @property
    def result(self) -> Alm:
        return self.by_method[self.method]

    @cached_property
    def by_method(self) -> dict[str, Alm]:
        has_skewness = np.isfinite(summary_of(self.company.lines)[1]).all()
        methods = list(METHODS)
        if self.company._is_joint:
            methods = [self.method]
        elif not has_skewness and self.method != "normal-power":
            methods.remove("normal-power")
        levels = self.file.levels
        return {name: self.run(self.company, levels=levels, method=name) for name in methods}

    @cached_property
    def shares(self) -> Any:
        scenarios, nodes = self.file.scenarios, self.file.nodes
        return risk_shares(
            self.company, key=self.key, level=self.level, scenarios=scenarios, nodes=nodes
        )

    @cached_property
    def by_year(self) -> dict[str, BalanceSheets]:
        """By allocation, on common paths. It is empty without the key `years`."""
        if self.file.years is None:
            return {}
        options = self.file.model_dump(include={*OF_SEVERAL_YEARS, "years", "levels", "nodes"})
        run: Any = partial(roll_forward, key=self.key, **options)
        return {name: run(company) for name, company in self._companies.items()}

    @property
    def diversification(self) -> dict[str, dict[str, float]]:
        """Capital at risk by VaR and TVaR: the sum of each risk's, that of all, and the gap."""
        sums = self.shares.sum()
        pairs = {name: (sums[f"{name}_alone"], sums[name]) for name in ("var", "tvar")}
        return {
            name: {"alone": alone, "together": together, "benefit": alone - together}
            for name, (alone, together) in pairs.items()
        }

    @cached_property
    def _companies(self) -> dict[str, Company]:
        """The present allocation, the file's and the best."""
        companies = {"current": self.company}
        later = ["risk-free", *["optimised"] * (self.file.optimise is not None)]
        for section in self.file.allocations:
            name = _free_name(section.name, [*companies, *later])
            companies[name] = self.company.replace(weights=_weights(self.company, section))
        return companies | ({"optimised": self.best.company} if self.best else {})

    @property
    def _search(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "level": self.level,
            "bounds": self.file.bounds,
            "nodes": self.file.nodes,
        }

    @cached_property
    def frontier(self) -> Any:
        return efficient_frontier(
            self.company, measure=self.measure, scenarios=_FRONTIER_SCENARIOS, **self._search
        )

    @property
    def measure(self) -> str:
        return "tvar" if self.file.optimise and self.file.optimise.measure == "tvar" else "var"

    @cached_property
    def best(self) -> Allocation | None:
        wish = self.file.optimise
        if wish is None:
            return None
        if wish.retentions and self.file.reinsurance_loading is None:
            raise InputError("optimise.retentions needs the key 'reinsurance_loading'")
        retentions: Any = wish.retentions and tuple(wish.retentions)
        options = self._search
        if wish.measure == "insolvency":  # its limit is its level
            del options["level"]
        return optimise_allocation(
            self.company, wish.limit, measure=wish.measure, retentions=retentions, **options
        )

    @cached_property
    def allocations(self) -> Any:
        """A row for each allocation: the present one, the file's, the best, and a risk-free one."""
        import pandas as pd

        company = self.company
        risk_free = _risk_free(company, self.file.risk_free_rate)
        rows = {}
        for name, allocated in (*self._companies.items(), ("risk-free", risk_free)):
            figures = self._figures(allocated)
            weights = np.asarray(allocated.weights)
            if name == "risk-free":
                weights = 0 * weights
            rows[name] = [*figures.values(), *weights]
        columns = [*figures, *company.asset_names]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("allocation")

    def _figures(self, company: Company) -> dict[str, float]:
        # As many levels as the main result has, so that its compiled program serves.
        levels = np.full(len(self.file.levels), self.level)
        found = on_host(self.run(company, levels=levels, method=self.method))
        return {
            "expected_result": float(found.expected_result),
            "investment_sd": float(found.investment["sd"]),
            "var": -float(found.result[0]),
            "tvar": -float(found.tail_mean[0]),
            "solvency_ratio": float(found.solvency_ratio[0]),
            "insolvency_probability": float(found.insolvency_probability),
        }


def alm_study(source: str, method: str | None, seed: int) -> AlmStudy:
    file, folder = model_files.read_model_file(source, CompanyFile)
    fit_key, key = two_keys(key_of(seed))
    with about(source):
        method = method or file.method
        require_choice("method", method, METHODS)
        if not file.levels:
            raise InputError("levels needs at least one probability")
        if min(file.levels) > 0.5:
            warn(
                f"levels are percentiles of the result, so {file.levels[0]:g} is a good year; the "
                f"bad one is {1 - file.levels[0]:g}. Only risk_level takes either",
                DataWarning,
            )
        unused = file.model_fields_set & OF_SEVERAL_YEARS
        if unused and file.years is None:
            raise InputError(f"the key {min(unused)!r} needs the key 'years'")
        study = AlmStudy(Path(source).name, file, company_of(file, folder, fit_key), method, key)
        # A fault in the file is raised here, under its name. Both jobs start from the same table.
        require_company(study.company, file.scenarios, file.nodes)
        for section in file.allocations:
            _weights(study.company, section)
        if study.company._is_joint:
            marginals_of(study.company, file.nodes)
        else:
            exact_tables(for_lattices(study.company).lines, file.nodes)
        jobs = [lambda: (study.allocations, study.by_year), lambda: (study.result, study.shares)]
        side_by_side(jobs)
    return study


def study_of_call(result: Alm, inputs: dict[str, Any]) -> AlmStudy:
    """From the result and the arguments of `alm`. The same key gives the same scenarios."""
    settings = {name: inputs[name] for name in ("scenarios", "nodes", "method")}
    file = CompanyFile.model_construct(levels=np.ravel(result.levels).tolist(), **settings)
    return AlmStudy("", file, inputs["company"], result.method, inputs["key"])
