"""The built-in models and methods, by the names that users give them.

The command line, model files, reports, saving and the conformance tests all read these tables, so a
new model is its own file and one line here. An entry is imported when it is first used: `--help`
lists them all without loading JAX.
"""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """Places are written "module:Name", within the registry's package.

    Attributes:
        title: for headings.
        place: of the model's class, or of the `ReservingMethod`.
        over_time: the place of the class that forecasts for a model over age.
        ranked: "usually" for a family of the default ranking, "in all" for one that only the
            ranking of all has, and "never" for one that must be asked for by name.
    """

    title: str
    place: str
    over_time: str | None = None
    ranked: str = "usually"


class Registry(Mapping[str, Any]):
    """A mapping from names to classes or methods."""

    def __init__(self, package: str, entries: Mapping[str, Entry]) -> None:
        self._package = package
        self.entries = entries

    def __getitem__(self, name: str) -> Any:
        return self._load(self.entries[name].place)

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def title(self, name: str) -> str:
        return self.entries[name].title

    def ranked(self, everything: bool = False) -> list[Any]:
        """The families of the default ranking, or of that of `everything`."""
        kinds = ("usually", "in all") if everything else ("usually",)
        return [self[name] for name, entry in self.entries.items() if entry.ranked in kinds]

    def name_of(self, cls: type) -> str | None:
        """The name of a class, or of the model that it forecasts for; None if it is not here."""
        place = f"{cls.__module__.removeprefix(f'{self._package}.')}:{cls.__name__}"
        for name, entry in self.entries.items():
            if place in (entry.place, entry.over_time):
                return name
        return None

    def over_time(self, cls: Any) -> Any:
        """The class that forecasts for a model: its own, unless its entry names another."""
        name = self.name_of(cls) if isinstance(cls, type) else None
        place = name and self.entries[name].over_time
        return self._load(place) if place else cls

    def _load(self, place: str) -> Any:
        module, name = place.split(":")
        return getattr(importlib.import_module(f"{self._package}.{module}"), name)


MORTALITY_MODELS = Registry(
    "jaxact.models.mortality",
    {
        "makeham": Entry("Makeham", "laws:Makeham"),
        "gompertz": Entry("Gompertz", "laws:Gompertz"),
        "lee-carter": Entry("Lee-Carter", "lee_carter:LeeCarter"),
        "apc": Entry("APC", "age_period_cohort:APC"),
        "cbd": Entry("CBD", "age_period_cohort:CBD"),
        "m7": Entry("M7", "age_period_cohort:M7"),
        "plat": Entry("Plat", "age_period_cohort:Plat"),
        "renshaw-haberman": Entry("Renshaw-Haberman", "renshaw_haberman:RenshawHaberman"),
        "ornstein-uhlenbeck": Entry(
            "Ornstein-Uhlenbeck", "affine:OrnsteinUhlenbeck", "affine_trend:OrnsteinUhlenbeckTrend"
        ),
        "feller": Entry("Feller", "affine:Feller", "affine_trend:FellerTrend"),
        "hull-white": Entry("Hull-White", "hull_white:HullWhite", "affine_trend:HullWhiteTrend"),
        "hull-white-random-trend": Entry(
            "Hull-White with a random trend", "hull_white_random_trend:HullWhiteRandomTrend"
        ),
        "li-lee": Entry("Li-Lee", "li_lee:LiLee"),
        "adaptive-trend": Entry("Adaptive trend", "adaptive:AdaptiveTrend"),
    },
)
RECOMMENDED_FORECASTER = "adaptive-trend"
# A criterion that says which model is meant, where none is named.
MODEL_OF_CRITERION = {"svd": "lee-carter"}


def _spliced(body: str, ranked: str = "never") -> Entry:
    place = f"spliced:{body.replace(' ', '')}Gpd"
    return Entry(f"{body} with a generalised Pareto tail", place, ranked=ranked)


def _zero_modified(base: str) -> Entry:
    place = f"zero_modified:ZeroModified{base.title().replace(' ', '')}"
    return Entry(f"Zero-modified {base}", place, ranked="never")


SIZE_FAMILIES = Registry(
    "jaxact.models.losses.families",
    {
        "exponential": Entry("Exponential", "exponential:Exponential"),
        "gamma": Entry("Gamma", "gamma:Gamma"),
        "weibull": Entry("Weibull", "weibull:Weibull"),
        "lognormal": Entry("Lognormal", "lognormal:Lognormal"),
        "lomax": Entry("Lomax", "lomax:Lomax"),
        "inverse-gaussian": Entry("Inverse Gaussian", "inverse_gaussian:InverseGaussian"),
        "exponential-mixture": Entry(
            "Exponential mixture", "exponential_mixture:ExponentialMixture"
        ),
        "pareto": Entry("Pareto", "pareto:Pareto", ranked="in all"),
        "gpd": Entry("Generalised Pareto", "pareto:GeneralisedPareto", ranked="in all"),
        "burr": Entry("Burr", "burr:Burr", ranked="in all"),
        "loglogistic": Entry("Loglogistic", "burr:Loglogistic", ranked="in all"),
        "lognormal-gpd": _spliced("Lognormal", ranked="in all"),
        "exponential-gpd": _spliced("Exponential"),
        "gamma-gpd": _spliced("Gamma"),
        "weibull-gpd": _spliced("Weibull"),
        "lomax-gpd": _spliced("Lomax"),
        "inverse-gaussian-gpd": _spliced("Inverse Gaussian"),
        "burr-gpd": _spliced("Burr"),
        "loglogistic-gpd": _spliced("Loglogistic"),
    },
)

COUNT_FAMILIES = Registry(
    "jaxact.models.losses.families",
    {
        "poisson": Entry("Poisson", "poisson:Poisson"),
        "negative-binomial": Entry("Negative binomial", "negative_binomial:NegativeBinomial"),
        "binomial": Entry("Binomial", "binomial:Binomial", ranked="never"),
        "zero-modified-poisson": _zero_modified("Poisson"),
        "zero-modified-negative-binomial": _zero_modified("negative binomial"),
        "zero-modified-binomial": _zero_modified("binomial"),
    },
)

TOTAL_FAMILIES = Registry(
    "jaxact.models.losses.families", {"tweedie": Entry("Tweedie", "tweedie:Tweedie")}
)

RESERVING_METHODS = Registry(
    "jaxact.workflows.reserving",
    {
        "chain-ladder": Entry("Chain ladder", "chain_ladder:METHOD"),
        "odp": Entry("Over-dispersed Poisson", "odp:METHOD"),
        "crm": Entry("Collective reserving model", "collective:METHOD"),
        "bayes": Entry("Bayesian link ratios", "bayes:METHOD"),
        "csr": Entry("Meyers' changing settlement rate", "bayes:MEYERS"),
        "bornhuetter-ferguson": Entry("Bornhuetter-Ferguson", "expected_loss:BORNHUETTER_FERGUSON"),
        "benktander": Entry("Benktander", "expected_loss:BENKTANDER"),
        "cape-cod": Entry("Cape Cod", "expected_loss:CAPE_COD"),
        "munich": Entry("Munich chain ladder", "munich:METHOD"),
    },
)


REGISTRIES_BY_AREA = {
    "mortality": (MORTALITY_MODELS,),
    "losses": (SIZE_FAMILIES, COUNT_FAMILIES, TOTAL_FAMILIES),
}


def model_classes() -> list[Any]:
    """Every built-in class that `fit` takes and `save` writes."""
    mortality = list(MORTALITY_MODELS.values())
    classes = [*mortality, *map(MORTALITY_MODELS.over_time, mortality)]
    classes += [*SIZE_FAMILIES.values(), *COUNT_FAMILIES.values(), *TOTAL_FAMILIES.values()]
    classes += [method.model for method in RESERVING_METHODS.values() if method.model]
    return list(dict.fromkeys(classes))
