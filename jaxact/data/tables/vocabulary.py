"""The one vocabulary of all readers: which headings stand for which role.

Headings are written as `words.simplify` gives them, with commas between. They are matched without
their spaces, so "accident year" is also AccidentYear and accidentyear.
"""

import functools
import re
from typing import NamedTuple

from jaxact.data.tables.words import identity, simplify, squeezed

OWN_NAME, USUAL, WITH_UNITS, WEAK = range(4)  # how well a heading fits a role, from the best


class Role(NamedTuple):
    """A `weak` heading serves only where the table has no better one."""

    usual: str
    weak: str = ""


def _with_periods(stems: str) -> str:
    units = ("", "year", "yr", "half year", "period", "quarter", "qtr", "month", "date", "dt")
    return ",".join(f"{stem} {unit}" for stem in stems.split(",") for unit in units)


_BIRTH = "cohort, birth cohort, year of birth, birth year, fodelsear, fodselsar, geburtsjahr"
ROLES = {
    # Triangles and transactions.
    "origin": Role(
        _with_periods("origin, accident, occurrence, underwriting, acc, uw, incident, event")
        + """, loss year, loss yr, loss period, loss quarter, loss month, loss date, loss dt,
        date of loss, date of accident, date of occurrence, year of account, year of origin,
        year of loss, year of accident, policy year, policy quarter, policy period, claim year,
        origin development, ay, uy, uwy, yoa, dol, skadear, skadeaar, skadedatum, skadedato,
        skadeperiod, teckningsar, schadenjahr, anfalljahr, schadendatum, schadentag, zeichnungsjahr,
        schadejaar, schadedatum, annee de survenance, date de survenance, survenance,
        ano de ocurrencia, fecha de ocurrencia, sattumisvuosi""",
        "year, py, cohort, report year, reporting year, ar, jahr, annee",
    ),
    "development": Role(
        _with_periods("development, dev, lag, valuation, val, calendar, cal, evaluation, eval")
        + ","
        + _with_periods("as of, as at, snapshot")
        + """, development lag, dev lag, development months, dev months, development age, dev age,
        payment year, age, age months, age in months, months, maturity, maturity months, delay,
        dy, cy, year end, month end, period end, extract date, varderingsdatum, peildatum,
        date d arrete, bewertungsstichtag, opgorelsesdato, fecha de valoracion,
        utvecklingsar, avvecklingsar, utviklingsar, udviklingsar, afviklingsar, avviklingsar,
        abwicklungsjahr, entwicklungsjahr, kalenderjahr, kalenderar, stichtag, ontwikkelingsjaar,
        annee de developpement, developpement, ano de desarrollo, desarrollo, kehitysvuosi"""
    ),
    "payment_date": Role(
        """paid date, date paid, date of payment, transaction date, trans date, txn date, pay date,
        payment dt, paid on, booking date, posting date, utbetalningsdatum, betalningsdatum,
        utbetalingsdato, udbetalingsdato, betalingsdato, zahlungsdatum, buchungsdatum, betaaldatum,
        date de paiement, date de reglement, fecha de pago"""
    ),
    "report_date": Role(
        """reported date, date reported, reporting date, notification date, date notified,
        anmalningsdatum, anmeldelsesdato, meldedato, meldedatum, date de declaration"""
    ),
    "claim": Role(
        """claim id, claim number, claim no, claim nr, claim num, claim ref, claim reference,
        claim key, skadenummer, skadenr, schadennummer, schadennr, schadenummer, sinistre,
        numero de sinistre""",
        "id, ref, reference",
    ),
    "premium": Role(
        """premiums, earned premium, earned premiums, premium earned, net premium, gross premium,
        net earned premium, gross earned premium, earned prem, earned prem net, premie, premier,
        praemie, pramie, beitrag, prime, primes, prima""",
        "exposure",
    ),
    # Mortality.
    "year": Role(
        """years, calendar year, period, time, time period, ar, aar, tid, jahr, jaar, annee, ano,
        anno, vuosi""",
        "year code, " + _BIRTH,
    ),
    "age": Role(
        """ages, x, age x, age group, age groups, age class, age band, age last birthday, exact age,
        current age, attained age, age now, age today, age at valuation, age at death,
        single year ages, five year age groups,
        ten year age groups, alder, aldersgrupp, aldersgruppe, aldur, ika, alter, altersgruppe,
        leeftijd, edad, eta, row column""",
        "single year ages code, five year age groups code, ten year age groups code",
    ),
    "sex": Role("gender, kon, kjonn, kyn, sukupuoli, geschlecht, geslacht, sexe, sexo, sesso"),
    "deaths": Role(
        """death, number of deaths, death count, death counts, actual deaths, observed deaths, d,
        dx, dxt, doda, antal doda, dodsfall, dode, dodsfald, danir, kuolleet, gestorbene,
        sterbefalle, overledenen, deces, defunciones"""
    ),
    "exposure": Role(
        """exposures, exposure to risk, exposed to risk, central exposure, central exposed to risk,
        person years, life years, years lived, ext, exponering, eksponering, risktid,
        medelfolkmangd, middelfolkemengde, middelfolketal, keskivakiluku, mean population,
        average population, population moyenne, mittlere bevolkerung, gemiddelde bevolking,
        poblacion media""",
        "ex",
    ),
    "population": Role(
        """pop, population size, folkmangd, folkemengde, folketal, befolkning, mannfjoldi, vaesto,
        vakiluku, bevolkerung, bevolking, poblacion"""
    ),
    "rate": Role(
        """rates, mx, mxt, nmx, mu, mux, death rate, death rates, mortality rate, mortality rates,
        central death rate, central rate, dodstal, dodsrate, sterberate, taux de mortalite"""
    ),
    "q": Role(
        """qx, nqx, 1qx, 1000qx, death probability, probability of death, probability of dying,
        dodsrisk,
        dodsrisker, dodssannolikhet, dodssannsynlighet, dodshyppighed, sterbewahrscheinlichkeit,
        sterftekans, quotient de mortalite"""
    ),
    "survivors": Role(
        "lx, l, number surviving, number of survivors, kvarlevande, overlevende, uberlebende, "
        "survivants"
    ),
    "improvement": Role(
        """improvements, improvement rate, rate of improvement, mortality improvement, reduction,
        annual improvement, scale, forbattring, forbedring, trend""",
        "rate, rates, value",
    ),
    # Records of lives.
    "birth": Role(
        """date of birth, birth date, birth dt, dob, born, birthday, fodelsedatum, fodselsdato,
        syntymaaika, geburtsdatum, geboortedatum, date de naissance, fecha de nacimiento"""
    ),
    "entry": Role(
        """entry date, date of entry, entry dt, entered, doe, start date, issue date, date of issue,
        inception, inception date, commencement, commencement date, date joined, join date, joined,
        effective date, policy start, startdatum, intradesdatum, teckningsdatum, startdato,
        eintritt, eintrittsdatum, ingangsdatum, date d entree, fecha de alta""",
        "start, from, beginn",
    ),
    "exit": Role(
        """exit date, date of exit, exit dt, exited, end date, termination, termination date,
        date of termination, term date, date left, leave date, date of leaving, status date,
        slutdatum, uttradesdatum, avgangsdatum, sluttdato, slutdato, austritt, austrittsdatum,
        einddatum, date de sortie, fecha de baja""",
        "end, to, left",
    ),
    "death_date": Role(
        """date of death, death dt, dod, died on, dodsdatum, dodsdato, todesdatum, sterbedatum,
        overlijdensdatum, date de deces, fecha de defuncion"""
    ),
    "cause": Role(
        """cause of exit, exit cause, exit reason, reason for exit, exit type, exit status,
        exit code, mode of exit, termination reason, termination cause, reason, decrement, died,
        dead, is dead, deceased, death flag, death indicator, orsak, avgangsorsak, arsak, arsag,
        austrittsgrund, abgangsgrund, reden, motif, motif de sortie, causa""",
        "status, policy status, event, death",
    ),
    # Policies.
    "term": Role(
        "n, policy term, contract term, term of cover, loptid, forsakringstid, lopetid, laufzeit",
        "duration",
    ),
    "annuity": Role("pension, annual annuity, annual pension, livranta, livrente, rente"),
    "death_benefit": Role(
        "benefit on death, dodsfallsbelopp, dodsfallssum, todesfallleistung, todesfallsumme",
        "sum assured, sum insured, face amount, face value, forsakringsbelopp, forsikringssum, "
        "versicherungssumme",
    ),
    "endowment": Role("maturity benefit, survival benefit, erlebensfallleistung"),
    "deferral": Role("deferment, deferral period, deferred period, uppskov, aufschubzeit"),
    "premium_rate": Role(""),
    "premium_term": Role("premium paying term, premium period, premietid"),
    "frequency": Role("payment frequency, payments a year, payments per year, freq, zahlweise"),
    "timing": Role("payment timing"),
    "fractional": Role(""),
    "escalation": Role("escalation rate, indexation, increase rate, pension increase, dynamik"),
    "guarantee": Role("guarantee period, guaranteed period, guarantee years, garantiezeit"),
    "second_age": Role("age 2, spouse age, spouse s age, partner age, second life age"),
    "second_sex": Role("sex 2, gender 2, spouse sex, spouse gender, partner sex, second gender"),
    "share": Role("reversion, reversionary share, spouse share, spouse fraction, survivor share"),
    "elapsed": Role("years in force, duration in force, elapsed years, time in force"),
    "initial_expense": Role("initial expenses, acquisition expense"),
    "renewal_expense": Role("renewal expenses, maintenance expense"),
    "claim_expense": Role("claim expenses"),
    "initial_share": Role("initial commission"),
    "renewal_share": Role("renewal commission"),
    "state": Role("", "status"),
    "lives": Role(""),
    "count": Role("lives, number of lives, number of policies, antal, antall, anzahl", "number"),
    "sum_at_risk": Role("net amount at risk, amount at risk, risksumma, risikosum"),
    "issue_age": Role(
        "entry age, select age, iss age, age at issue, age at entry, teckningsalder, eintrittsalter"
    ),
    "sum_insured": Role(
        "sum assured, face amount, forsakringsbelopp, forsikringssum, versicherungssumme"
    ),
    "date": Role("time, day, week, month, year, period, datum, dato, dag, vecka, ar"),
    # These go by `MEANINGS`. Their names here are what `--map` takes for them.
    "amount": Role("paid, value, loss, incurred"),
    "counts": Role("count"),
    "payments": Role(""),
}

# Words in a heading that leave its meaning and its scale alone, or that a reader looks for itself.
_PER = re.compile(r"\b(per|pr|je|pour|por) (\d[\d ]*|mille|cent|thousand)\b|\bpromille\b")
_UNITS = re.compile(
    r"\b(mid|end of|end|start of) year\b|\byear end\b"
    r"|\b(1 ?(st)?|31 ?(st)?|30) (jan|jun|jul|dec|des)\w*|\b(jan|jul|dec)\w* (1|31)\b"
    r"|(?<=.)\b(years?|ar|yrs)$|\b(in|on|at|i|sek|nok|dkk|eur|usd|gbp|chf|kr|persons)\b"
)

# What a column of values holds, by any word of its heading. The first match counts.
MEANINGS = {
    "premium": r"prem\w*|pra?emie\w*|pramie\w*|beitra\w*|primes?|primas?|[gn][we]p|\w+premi\w*",
    "exposure": r"expos\w*|expon\w*|payroll|population|policies|contracts|insured|turnover",
    "ratio": r"severit\w*|ratios?|rates?|factors?|ldf|cdf|frequency|average|share|percent|pct",
    "reserve": r"reserves?\d*|\w+reserve?|outstanding|os|ibnr|bulk|ultimates?|unpaid|case(?! incur)"
    r"|\w*ruckstellung\w*|provisions?|avsattning\w*",
    "term of cover": r"limits?|deductibles?|excess|retention|sjalvrisk|selbstbehalt",
    "recovery or expense": r"^(?!.*\b(net|in[ck]l?|incl\w*|ex|excl\w*|cum|with|loss|losses"
    r"|claims?)\b).*\b(salvage|subrogation|recover\w*|regress\w*|[au]lae|expenses?"
    r"|commissions?|fees?)",
    "label": r"id|code|no|nr|notes?|comments?|status|flag|year|date|name",
    "payments": r"n ?payments|(number|count|no|nr) (of )?payments|payments? counts?"
    r"|antal utbetalningar",
    "counts": r"counts?|(number|no|nr) (of )?(reported )?claims|n ?claims|antall?|anzahl\w*|nombre",
    "paid": r"paid|cumpaid\w*|payments?|utbetal\w*|udbetal\w*|betalt|\w*zahlung\w*|bezahlt|betaald"
    r"|paiements?|reglements?|payes?|regles?|pagos?|pagado",
    "amount": r"amounts?|amt|\w*(belopp|belop|belob|betrag|bedrag)|montant|importe",
    "incurred": r"incur\w*|reported|inc (loss\w*|claims?)|\w*aufwand|\w*kostnad\w*",
    "value": r"values?|varde|verdi|wert|loss|losses|claims?|size|cost|cum|cumul\w*|kumul\w*|inc"
    r"|incr|increm\w*|inkrem\w*|ackumul\w*",
}
_LAST = "label"  # any other word goes before these: "no of claims", "paid to date"

SEXES = {
    "female": "female, females, f, w, woman, women, k, kvinna, kvinnor, kvinner, kvinder, konur, "
    "naiset, frauen, weiblich, femmes, vrouwen, mujeres",
    "male": "male, males, m, man, men, menn, maend, karlar, miehet, manner, mannlich, hommes, "
    "mannen, hombres",
    "total": "total, both, both sexes, all, t, totalt, i alt, alls, yhteensa, insgesamt, ensemble, "
    "men and women, persons, bada konen, begge kjonn, samtliga",
}

# Headings that only tell rows apart, and so cannot have changed a value.
_OWN_NUMBER = re.compile(r"(.* )?(id|no|nr|number)|\w+nummer")
_IDENTIFIER = re.compile(
    r"(.* )?(id|no|nr|number|num|ref|reference|name|namn|navn|notes?|comments?|remarks?|key)"
    r"|policy|contract|customer|member|insured|\w+nummer|product|region|branch|agent|unnamed \d+"
)


@functools.cache
def _spellings(text: str) -> frozenset[str]:
    return frozenset(filter(None, map(squeezed, text.split(","))))


def usual_headings(role: str) -> list[str]:
    return [simplify(role), *filter(None, map(simplify, ROLES[role].usual.split(",")))]


def fit_of(heading: str, role: str) -> int | None:
    """How well a heading fits a role, or None if it does not."""
    if not heading or len(heading) > 100:
        return None
    words, is_rate = _PER.subn("", simplify(heading))
    if is_rate and role not in ("rate", "q"):
        return None
    if is_rate and role == "rate" and fit_of(words, "deaths") is not None:
        return WITH_UNITS
    whole, bare = squeezed(heading), squeezed(_UNITS.sub("", words))
    usual = _spellings(ROLES[role].usual)
    if whole == squeezed(role):
        return OWN_NAME
    if whole in usual:
        return USUAL
    if bare in usual or bare == squeezed(role):
        return WITH_UNITS
    return WEAK if {whole, bare} & _spellings(ROLES[role].weak) else None


def without_units(heading: str) -> str:
    """The words of a heading, less such as "in EUR"."""
    return _UNITS.sub("", simplify(heading))


def has_role(headings: list[str], *roles: str) -> bool:
    return any(fit_of(heading, role) is not None for heading in headings for role in roles)


def meaning_of(heading: str) -> str | None:
    """The key in `MEANINGS` for a column of values, or None if its heading suggests nothing."""
    words = simplify(heading)
    if fit_of(heading, "claim") == USUAL:
        return _LAST
    found = [name for name, pattern in MEANINGS.items() if re.search(rf"\b({pattern})\b", words)]
    if found == [_LAST, "value"]:  # such as "claim id" and "loss date"
        return _LAST
    return min(found, key=lambda name: name == _LAST, default=None)


def is_year_of_birth(heading: str) -> bool:
    return squeezed(heading) in _spellings(_BIRTH)


def is_identifier(heading: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(simplify(heading)))


def is_own_number(heading: str) -> bool:
    """Whether a column may tell one policy, or one life, from all the others."""
    return bool(_OWN_NUMBER.fullmatch(simplify(heading)))


def sex_name(text: str) -> str:
    """`female`, `male` or `total` for the usual spellings, and any other label as it stands."""
    for spelling in (text, text.partition(":")[0]):  # a code may stand before its label
        for name, spellings in SEXES.items():
            if squeezed(spelling) in _spellings(spellings):
                return name
    return simplify(text)


def same_label(label: object) -> str:
    """M, male and Men are one label. Otherwise only the case does not matter."""
    return sex_name(str(label)) if sex_name(str(label)) in SEXES else identity(label)


def sex_in(title: str) -> str | None:
    """The one sex that a title names. Short spellings are no evidence: the Isle of Man."""
    words = {word for word in simplify(title).split() if len(word) > 3 or word == "men"}
    named = [name for name in ("female", "male") if words & _spellings(SEXES[name])]
    return named[0] if len(named) == 1 else None
