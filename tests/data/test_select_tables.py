"""Select tables and improvement scales, in print and as the Society of Actuaries has them."""

import numpy as np
import pytest

import jaxact as ja

# q[60] = 0.01, q[60]+1 = 0.02 and q[61] = 0.015, q[61]+1 = 0.025; q(62) = 0.03 and q(63) = 0.04.


def xtbml(*tables, content="Insured Lives Mortality"):
    def values(row):
        return "".join(f'<Y t="{key}">{value}</Y>' for key, value in row.items())

    def table(axes, rows, description=""):
        names = "".join(f"<AxisDef><AxisName>{name}</AxisName></AxisDef>" for name in axes)
        body = f"<Axis>{values(rows)}</Axis>"
        if isinstance(next(iter(rows.values())), dict):
            body = "".join(
                f'<Axis t="{t}"><Axis>{values(r)}</Axis></Axis>' for t, r in rows.items()
            )
        about = f"<TableDescription>{description}</TableDescription>"
        return f"<Table><MetaData>{about}{names}</MetaData><Values>{body}</Values></Table>"

    parts = "".join(table(*each) for each in tables)
    return f"<XTbML><ContentType>{content}</ContentType>{parts}</XTbML>"


TWO, ULTIMATE = ("Age", "Duration"), {62: 0.03, 63: 0.04}
ATTAINED = {60: {1: 0.01, 2: ""}, 61: {1: 0.015, 2: 0.02}, 62: {1: "", 2: 0.025}}
LAYOUTS = {
    "one life in a row": "[x],q[x],q[x]+1,q_{x+2},x+2\n60,.01,.02,.03,62\n61,.015,.025,.04,63\n",
    "one age in a row": "x,q[x],q[x-1]+1,qx\n60,.01,,\n61,.015,.02,\n62,,.025,.03\n63,,,.04\n",
    "by policy year": "Rates per 1000\nIssue age;1;2;Ultimate\n60;10;20;30\n61;15;25;40\n",
    "with the attained age": "Iss. Age,1,2,Ult.,Attained age\n60,1%,2%,3%,62\n61,1.5%,2.5%,4%,63\n",
    "attained ages": "Attained age,1,2,Ultimate\n60,.01,.5,\n"
    "61,.015,.02,\n62,,.025,.03\n63,,,.04\n",
    "staggered": "Age x,Duration 0,Duration 1,Durations 2+\n"
    "60,.01,,\n61,.015,.02,\n62,,.025,.03\n63,,,.04\n",
    "survivors": f"x,l[x],l[x]+1,lx+2\n60,{1 / 0.98 / 0.99},{1 / 0.98},1\n"
    f"61,{0.97 / 0.975 / 0.985},{0.97 / 0.975},0.97\n62,,,{0.97 * 0.96}\n",
    "XTbML": xtbml((TWO, {60: {1: 0.01, 2: 0.02}, 61: {1: 0.015, 2: 0.025}}), (["Age"], ULTIMATE)),
    "XTbML by attained age": xtbml((TWO, ATTAINED, "values of q[x-t]+t"), (TWO, ULTIMATE)),
    "the SOA's CSV": 'Table Name:,Ours\nTable # ,1\n"Row, Column->AxisName:",Age,Duration\n'
    'Row\\Column,1,2\n60,0.01,0.02\n61,0.015,0.025\nTable # ,2\n"Row, Column->AxisName:",Age\n'
    "Row\\Column,1\n62,0.03\n63,0.04\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_select_table(write, layout):
    table = ja.read_life_table(write(LAYOUTS[layout]))
    found = table.q_at([60, 61, 62, 61, 62, 63], [0, 1, 2, 0, 1, 2])
    np.testing.assert_allclose(found, [0.01, 0.02, 0.03, 0.015, 0.025, 0.04], rtol=1e-12)
    assert "first 2 years" in str(table.reading)
    ultimate = ja.read_life_table(write(LAYOUTS[layout]), select=False)
    assert (type(ultimate), ultimate.ages.tolist()) == (ja.LifeTable, [62, 63])


def test_select_rates_are_not_dropped_in_silence(write):
    named = ja.read_life_table(write(LAYOUTS["one age in a row"].replace(",\n", ",0.1\n")), "qx")
    assert "serves every policy year (else select = true)" in str(named.reading)
    two = xtbml((TWO, ATTAINED), (["Age"], ULTIMATE), (["Age"], ULTIMATE))
    with pytest.warns(ja.DataWarning, match="only its ultimate rates"):
        ja.read_life_table(write(two), where={"table": 2})
    with pytest.raises(ja.InputError, match="as 'issue age' or 'attained age'"):
        ja.read_life_table(write("Age,1,2,Ultimate\n60,.01,.02,.03\n61,.015,.025,.04\n"))
    with pytest.raises(ja.InputError, match="found no select rates"):
        ja.read_life_table(write("age,q\n60,0.01\n"), select=True)


RATES = {60: {2020: 0.01, 2021: 0.02}, 61: {2020: 0.03, 2021: -0.01}}
SCALES = {
    "across": "age,2020,2021+\n≤ 60,0.01,0.02\n61,0.03,-0.01\n",
    "down": "year;age;improvement (%)\n2020;60;1\n2020;61;3\n2021;60;2\n2021;61;-1\n",
    "XTbML": xtbml((("Age", "Year"), RATES), content="Projection Scale"),
}


@pytest.mark.parametrize("layout", SCALES)
def test_one_scale(write, layout):
    table = ja.LifeTable.from_q([59, 60, 61, 62], [0.1] * 4)
    improved = ja.read_improvement(write(SCALES[layout])).project(table, base_year=2019, year=2025)
    found = improved.q_at([59, 60, 62, 61], [2020, 2023, 2021, 2018])
    np.testing.assert_allclose(found, 0.1 * np.array([0.99, 0.99 * 0.98**3, 0.97 * 1.01, 1 / 0.97]))


def test_a_scale_by_age_and_its_faults(write):
    both = write("age,male,female\n60,0.01,0.02\n61,0.01,0.03\n")
    assert ja.read_improvement(both, sex="F").rates.tolist() == [0.02, 0.03]
    with pytest.raises(ja.InputError, match="choose with `sex`"):
        ja.read_improvement(both)
    with pytest.raises(ja.InputError, match="no improvement scale"):
        ja.read_improvement(write(LAYOUTS["XTbML"]))
    with pytest.raises(ja.InputError, match="no rate of improvement for age 61 in 2021"):
        ja.read_improvement(write(SCALES["down"].rpartition("2021;61")[0]))


@pytest.mark.parametrize(
    ("read", "role", "values"),
    [(ja.read_life_table, "q", "q"), (ja.read_improvement, "improvement", "rates")],
)
def test_a_sex_is_never_overridden_by_a_column(write, read, role, values):
    path = write("age,male,female,unisex\n60,0.02,0.01,0.015\n61,0.03,0.02,0.025\n")
    for choice in ({"column": "female"}, {"columns": {role: "female"}}):
        with pytest.raises(ja.InputError, match="the column 'female' is female"):
            read(path, sex="male", **choice)
        np.testing.assert_allclose(getattr(read(path, sex="F", **choice), values), [0.01, 0.02])
    with pytest.warns(ja.DataWarning, match="not headed male"):
        read(path, "unisex", sex="male")
    with pytest.raises(ja.InputError, match="is female"):
        read(write("age,female\n60,0.01\n"), "female", sex="male")
    two = write("age,old male,new male\n60,0.02,0.01\n")
    np.testing.assert_allclose(getattr(read(two, "new male", sex="male"), values), [0.01])
