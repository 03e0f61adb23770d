"""One trial, as other programs save it: the same model comes back, or a message that says why."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hqte.exceptions import FormulaError, MissingValueWarning

FORMULA = "days ~ age + I(dose > 0.1) + city | treat"
ROLES = {"event": "died", "instrument": "offer"}


@pytest.fixture
def trial():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(
        {
            "days": rng.exponential(900, n).round(1) + 1,
            "died": rng.integers(2, size=n).astype(float),
            "offer": rng.integers(2, size=n),
            "treat": rng.integers(2, size=n),
            "age": rng.integers(20, 66, n).astype(float),
            "dose": rng.choice([0, 0.1, 0.2], n),
            "city": rng.choice(["Bern", "Genève", "Zürich"], n),
        }
    )
    frame.loc[[3, 4], "age"] = frame.loc[9, "died"] = np.nan
    return frame


def through_csv(write=None, read=None):
    def round_trip(frame, path):
        frame.to_csv(path, index=False, **write or {})
        return pd.read_csv(path, **read or {})

    return round_trip


def through_stata(frame, path):
    frame.astype({"dose": "float32", "offer": "int8"}).to_stata(
        path, write_index=False, version=118
    )
    return pd.read_stata(path)


def through_spss(frame, path):
    pyreadstat.write_sav(frame, str(path), variable_value_labels={"died": {0: "no", 1: "yes"}})
    return pd.read_spss(path, convert_categoricals=False)


def through_sas(frame, path, encoding="utf-8"):
    pyreadstat.write_xport(frame, str(path), file_format_version=5, table_name="TRIAL")
    return pd.read_sas(path, format="xport", encoding=encoding).rename(columns=str.lower)


def through_excel(frame, path):
    frame.assign(offer=frame.offer == 1).to_excel(path.with_suffix(".xlsx"), index=False)
    return pd.read_excel(path.with_suffix(".xlsx"))


def through_parquet(frame, path, read=pd.read_parquet):
    frame.astype({"dose": "float32", "died": "boolean"}).to_parquet(path)
    return read(path)


EUROPEAN = {"sep": ";", "decimal": ",", "encoding": "cp1252"}
EXCEL_TEXT = {"sep": "\t", "encoding": "utf-16"}
FILES = {
    "csv": through_csv(),
    "european": through_csv(EUROPEAN, EUROPEAN),
    "utf-16": through_csv(EXCEL_TEXT, EXCEL_TEXT),
    "marked, quoted": through_csv({"encoding": "utf-8-sig", "quoting": 1, "na_rep": "NA"}),
    "dots": through_csv({"na_rep": "."}, {"na_values": "."}),
    "arrow": through_csv(read={"dtype_backend": "pyarrow"}),
    "words": lambda frame, path: through_csv()(
        frame.assign(died=frame.died.map({0: "FALSE", 1: "TRUE"}), offer=frame.offer == 1), path
    ),
    "stata": through_stata,
    "spss": through_spss,
    "sas": through_sas,
    "sas bytes": lambda frame, path: through_sas(frame, path, None),
    "excel": through_excel,
    "parquet": through_parquet,
    "polars": lambda frame, path: through_parquet(frame, path, pl.read_parquet),
}


@pytest.mark.parametrize("round_trip", FILES.values(), ids=FILES)
def test_a_file_gives_the_same_model(build, trial, tmp_path, round_trip):
    expected = build(FORMULA, trial, **ROLES)
    design = build(FORMULA, round_trip(trial, tmp_path / "trial"), **ROLES)
    assert_allclose(design.endog, expected.endog)
    assert_allclose(design.exog, expected.exog)
    for field in ("treated", "event", "instrument"):
        assert_array_equal(getattr(design.sample, field), getattr(expected.sample, field))
    assert [note.category for note in design.notes] == [MissingValueWarning]


def objection(build, formula, data, **options):
    """The error, or else the warnings."""
    try:
        return " ".join(note.text for note in build(formula, data, **options).notes)
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize(
    ("write", "read", "message"),
    [
        ({"sep": ";"}, {}, "check the separator"),
        ({"sep": ";", "decimal": ","}, {"sep": ";"}, "decimal="),
        ({"na_rep": "."}, {}, "na_values="),
        ({"na_rep": "-99"}, {}, "code for a missing value"),
        ({"na_rep": "9"}, {}, "code for a missing value"),
    ],
)
def test_a_misread_csv_gets_its_cause(build, trial, tmp_path, write, read, message):
    data = through_csv(write, read)(trial, tmp_path / "trial")
    assert message in objection(build, FORMULA, data, **ROLES)
    assert message in objection(build, "days ~ age + died | treat", data)


@pytest.mark.parametrize(("header", "line"), [(",", ","), (",,", ",,"), ("", ",")])
def test_a_trailing_comma_is_named(build, trial, header, line):
    first, *rest = trial.to_csv(index=False).splitlines()
    data = pd.read_csv(io.StringIO("\n".join([first + header, *(each + line for each in rest)])))
    message = objection(build, "days ~ . | offer", data)
    assert f"Every value is missing in {data.columns[7 if header else 6]!r}" in message
    assert "index_col=False" in message


@pytest.mark.parametrize("program", ["stata", "spss"])
@pytest.mark.parametrize("refused", ["kept", "dropped", "absent"])
def test_a_number_with_one_value_label_is_not_taken_for_categories(
    build, trial, tmp_path, program, refused
):
    trial["age"] = trial.age.fillna(50 if refused == "absent" else 99).astype(int)
    labels, path = {"age": {99: "refused"}}, tmp_path / "trial"
    if program == "stata":
        trial.to_stata(path, value_labels=labels, version=118)
        data = pd.read_stata(path)
    else:
        pyreadstat.write_sav(trial, str(path), variable_value_labels=labels)
        data = pd.read_spss(path)
    subset = data.age != "refused" if refused == "dropped" else None
    assert "convert_categoricals=False" in objection(
        build, "days ~ age | treat", data, subset=subset
    )
    if refused == "kept":
        with pytest.raises(FormulaError, match=r"age looks like numbers, but .* 'refused'"):
            build("days ~ age | treat", data)
    assert build("days ~ C(age) | treat", data, subset).notes == ()


def test_a_categorical_of_codes_is_the_users_choice(build, trial):
    data = trial.assign(school=pd.Categorical(np.arange(len(trial)) % 25))
    assert build("days ~ school | treat", data).notes == ()


@pytest.mark.parametrize(
    "labels",
    [["1,5", "2,5", "3"], ["Bern", "bern ", "Genève"], ["a", "b", "."], ["2020-01-31"] * 3],
)
def test_bytes_get_the_checks_of_text(build, trial, labels):
    text = trial.assign(city=np.resize(labels, len(trial)))
    raw = text.assign(city=[each.encode("latin-1") for each in text.city])
    as_text, as_bytes = (objection(build, "days ~ city | treat", each) for each in (text, raw))
    assert as_text
    assert as_bytes.replace("b'", "'") == as_text


@pytest.mark.parametrize("name", ["index", "level_0", "rownames", "Unnamed__0"])
def test_saved_row_labels_are_named_but_not_a_price_index(build, trial, tmp_path, name):
    trial = trial.dropna()
    trial.rename_axis(name).to_stata(tmp_path / "trial", version=118)
    data = pd.read_stata(tmp_path / "trial")
    assert f"{name!r} may be the row numbers" in objection(build, "days ~ . | treat", data)
    assert build("days ~ . | treat", data.assign(**{name: data.age / 7})).notes == ()
