"""Any valid study, in any spelling, reads back the same; a mangled one never crashes."""

import contextlib
import csv
import io
import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from reading_tools import as_file, assert_same, read

from jaxnlme import DataError, read_data

NAMES = {
    "id": ["ID", "#ID", "Subject", "usubjid"],
    "time": ["TIME", "time", " Time "],
    "amt": ["AMT", "Amount"],
    "dv": ["DV", "y", "CONC", "obs"],
    "wt": ["wt", "WT"],
    "site": ["site"],
}
IDS = [[3, 1, 20], ["007", "7", "C"], ["a b", "Zoë", "=1+1"]]
amounts = st.integers(1, 10**6).map(lambda n: n / 100)


@st.composite
def studies(draw):
    """A study in the form that `to_frame` gives."""
    rows = []
    for subject in draw(st.sampled_from(IDS))[: draw(st.integers(1, 3))]:
        fixed = {"wt": draw(amounts), "site": draw(st.sampled_from(["Åre", "a, b;c", 'the "X"']))}
        for time in sorted(draw(st.sets(amounts, min_size=1, max_size=4))):
            kind = draw(st.sampled_from([0, 0, 1, 2]))
            amt, dv = draw(amounts) * (kind == 1), draw(amounts) - 5 if kind == 0 else np.nan
            row = {"id": subject, "time": time, "dv": round(dv, 2), "amt": amt, "evid": kind}
            rows.append(row | fixed)
    return pd.DataFrame(rows)


@st.composite
def spellings(draw, study):
    separator = draw(st.sampled_from(",;\t "))
    decimal = draw(st.sampled_from(".,"))
    missing = draw(st.sampled_from([".", "NA", "NaN"] + [""] * (separator != " ")))
    columns = draw(st.permutations(list(NAMES)))
    no_dose = draw(st.sampled_from(["0", missing]))
    first_rows_only = draw(st.booleans())

    def cell(row, name):
        value = row[name]
        if pd.isna(value) or (name in ("wt", "site") and first_rows_only and row["later"]):
            return missing
        if name == "amt" and not value:
            return no_dose
        return repr(value).replace(".", decimal) if isinstance(value, float) else str(value)

    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    text.write(draw(st.sampled_from(["", f"Study 12, final{end}{end}", f"# exported{end}"])))
    writer.writerow([draw(st.sampled_from(NAMES[name])) for name in columns])
    for row in study.assign(later=study["id"].duplicated()).to_dict("records"):
        writer.writerow([cell(row, name) for name in columns])
        text.write(draw(st.sampled_from(["", "", end, f"@ checked, twice{end}"])))
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


@settings(max_examples=80)
@given(st.data())
def test_any_spelling_reads_back_the_same(data):
    study = data.draw(studies())
    result = read(data.draw(spellings(study)))
    frame = result.to_frame().rename(columns=str.lower).astype({"site": "str", "evid": "int64"})
    pd.testing.assert_frame_equal(frame, study, check_like=True, check_exact=True)
    assert_same(read(result.to_frame()), result)


SEEDS = [
    b"C,ID,OCC,TIME,EVID,AMT,RATE,II,ADDL,SS,CMT,DV,MDV,DVID,CENS,LIMIT,WT\n"
    b".,1,1,0,1,100,10,12,2,1,1,.,1,.,.,.,70\n.,1,1,1,0,.,.,.,.,.,2,<0.5,0,pk,1,0,.\n"
    b".,2,1,0,4,100,0,0,0,0,1,.,1,.,.,.,60\n.,1,2,0,0,.,.,.,.,.,2,3.5,0,pd,0,.,72\n",
    b'Title\nID;DAT1;TIME;DOSE;CONC;SEX\nA;31/01/24;8:00;1.000,5;.;"F"\nA;1/2/24;9:30;.;2,5;F\n',
    b"id time y\n1 2024-01-01T08:00Z 1\n2 2024-01-01T09:00Z 0\n1 2024-01-02T09:00Z 1\n",
]
PIECES = [
    *(bytes([byte]) for byte in b'\n\r\t ,;"#.:-/<09Ce\0\xe9\xff'),
    *(word.encode() for word in ["", "inf", "1e999", "9" * 30, "BLQ", "NA", "TRUE", "ID", "٣"]),
]
edits = st.tuples(
    st.integers(0, 999), st.sampled_from([0, 0, 1, 1, 2, 5, 40]), st.sampled_from(PIECES)
)


@settings(max_examples=150)
@given(st.sampled_from(SEEDS), st.lists(edits, min_size=1, max_size=4))
def test_a_mangled_file_gives_a_data_error_or_sound_rows(content, changes):
    for at, removed, piece in changes:
        at %= len(content) + 1
        content = content[:at] + piece + content[at + removed :]
    with warnings.catch_warnings(), contextlib.suppress(DataError):
        warnings.simplefilter("ignore", UserWarning)
        data = read_data(as_file(content))
        rows, table = data._rows, data._rows.table
        assert repr(data).startswith("Dataset from study.csv")
        assert not (rows.observed & (table["evid"] != 0)).any()
        if "dv" in table:
            assert np.isfinite(table["dv"][rows.observed]).all()
        if "time" in table:
            runs_on = (np.diff(rows.subject) == 0) & ~rows.reset[1:]
            assert (np.diff(table["time"])[runs_on] >= 0).all()
