import gzip

import numpy as np
import pandas as pd
import pytest

from covreg_jax.errors import CovregError, CovregWarning
from covreg_jax.io.read import read_table

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.errors.CovregWarning")

CLEAN = "site,x,höhe m,rain.mm\nAñasco,-104.5,1543,10.25\nVail,-106.25,2480,\nLamar,3.0,950,7.5\n"
HEADER, *ROWS = CLEAN.splitlines()
VALUES = {
    "site": ["Añasco", "Vail", "Lamar"],
    "x": [-104.5, -106.25, 3.0],
    "höhe m": [1543, 2480, 950],
    "rain.mm": [10.25, np.nan, 7.5],
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",").replace("rain,mm", "rain.mm")
SAVED_AS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last break": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "gzip": gzip.compress(CLEAN.encode()),
    "title": 'Rain, 1981\n# from "the archive\n\n' + CLEAN,
    "padded title": "Rain in 1981,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "no-break spaces": CLEAN.replace(",", "\xa0,"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "comments": CLEAN.replace("Vail", "#moved\n# in May, or June\nVail"),
    "repeated names": CLEAN.replace("Vail", HEADER + "\nVail"),
    "NA": CLEAN.replace("2480,", "2480,NA"),
    "minus sign": CLEAN.replace("-", "−"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308").replace("ñ", "n\u0303"),
    "thousands": CLEAN.replace("1543", "1 543").replace("2480", "2 480"),
    "write.csv": f'"",{HEADER}\n' + "".join(f'"{i + 1}",{row}\n' for i, row in enumerate(ROWS)),
    "write.table": f"{HEADER}\n" + "".join(f'"{i + 1}",{row}\n' for i, row in enumerate(ROWS)),
} | {code: CLEAN.encode(code) for code in ["utf-8-sig", "latin-1", "utf-16", "utf-16-be", "utf-32"]}


def assert_values(frame, expected=VALUES):
    pd.testing.assert_frame_equal(
        frame.reset_index(drop=True), pd.DataFrame(expected), check_exact=True
    )


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    assert_values(read(SAVED_AS[form]))


@pytest.mark.parametrize(
    "content", ['"x" "y"\n"1" 1.5 2\n"2" 3.5 4\n', '"","x","y"\n"1",1.5,2\n"2",3.5,4\n']
)
def test_two_columns_from_r(read, content):
    assert_values(read(content), {"x": [1.5, 3.5], "y": [2, 4]})


def test_rows_are_indexed_by_line_and_what_was_detected_is_told(read):
    frame = read(("Title\n\n" + SEMICOLONS.replace("Vail", "\nVail")).encode("cp1252"))
    assert (frame.index.name, list(frame.index)) == ("line", [4, 6, 7])
    assert frame.attrs["read"] == [
        "The encoding is Windows-1252.",
        "Values are separated by semicolons.",
        "The column names are on line 3.",
        "The decimal mark is a comma in x, rain.mm.",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("Añasco", ",deg,m,mm\nAñasco"), "Line 2 .* holds units"),
        (CLEAN + "Total,-207.75,4973,17.75\n", "Line 5 .* sums up"),
        (CLEAN + "Source: the archive\n", "Line 5 .* is a note"),
        (CLEAN.replace("2480,", "2480"), "first on line 3, have fewer values"),
        (CLEAN.replace("1543", '"1,543"'), "It was read as 1543"),
    ],
)
def test_what_is_left_out_or_inferred_gets_a_warning(read, content, message):
    with pytest.warns(CovregWarning, match=message):
        assert_values(read(content))


def test_a_warning_made_an_error_is_not_called_damage(read):
    with pytest.raises(CovregWarning, match="sums up"):
        read(CLEAN + "Total,1,2,3\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        (HEADER, "no rows below"),
        ("1,2,3\n4,5,6\n", "no line above names the columns"),
        ("x,y,z\n1,2,3,5\n2,3,4,5\n", "Line 2 has 4 values"),
        ('x,y,z\n1,2,"3\n4,5,6\n7,8,9\n', "Line 2 .* never closed"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n7 8 9\n", "Line 3 has fewer values"),
        ("x;z\n1;1,234\n2;950\n", "Line 2 has 1,234 in column 'z'.*Set decimal"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (bytes(range(256)), "neither text nor a known format"),
        (b"\xd0\xcf\x11\xe0" + bytes(60), "damaged"),
    ],
)
def test_a_damaged_or_ambiguous_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(CovregError, match=f"Cannot read table.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_decimal_settles_a_number_that_reads_two_ways(read, decimal, value):
    assert list(read("x;z\n1;1,234\n2;950\n", decimal=decimal).z) == [value, 950]


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("metres", ["180280", "180 280"])
def test_three_decimals_beside_ungrouped_metres(read, mark, metres):
    with pytest.warns(CovregWarning, match="read as decimal"):
        frame = read(f"x;z\n{metres};2{mark}285\n{metres};-1{mark}500\n")
    assert list(frame.z) == [2.285, -1.5]


def test_the_other_options(read):
    assert list(read("a,b\nx,y\n1,2\n3,4\n", header=2)) == ["x", "y"]
    assert list(read("имя,x\nа,1\n".encode("cp1251"), encoding="cp1251")) == ["имя", "x"]
    assert_values(read(CLEAN.replace("2480,", "2480,n.d."), missing="n.d."))


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"dates": "ymd"}, {"encoding": "klingon"}, {"header": 99}]
)
def test_a_wrong_option_is_named(read, options):
    with pytest.raises(CovregError, match=f"{next(iter(options))}="):
        read(CLEAN, **options)


def test_a_stray_word_keeps_its_column_as_text_rather_than_missing(read):
    assert list(read("x,z\n1,<0.5\n2,4\n3,5\n").z) == ["<0.5", "4", "5"]


def test_repeated_names_are_all_numbered(read):
    assert list(read("x,z,z\n1,2,3\n")) == ["x", "z_1", "z_2"]


def test_labels_that_nearly_match_get_a_warning(read):
    with pytest.warns(CovregWarning, match="'Clay' on line 2 and 'clay' on line 3"):
        assert list(read("x,soil\n1,Clay\n2,clay\n").soil) == ["Clay", "clay"]


@pytest.mark.parametrize(
    "date", ["2024-01-31", "2024/01/31", "31.01.2024", "31/01/2024", "1/31/2024", "31 Jan 2024"]
)
def test_dates(read, date):
    assert read(f"x,day\n1,{date}\n2,\n").day.tolist() == [pd.Timestamp("2024-01-31"), pd.NaT]


@pytest.mark.parametrize(
    ("date", "cause"), [("01/02/2024", "day or the month"), ("1/2/24", "year")]
)
def test_a_date_in_doubt_stays_text(read, date, cause):
    with pytest.warns(CovregWarning, match=cause):
        assert list(read(f"x,day\n1,{date}\n").day) == [date]


def test_dates_settles_the_order(read):
    assert read("x,day\n1,01/02/2024\n", dates="dmy").day.item() == pd.Timestamp("2024-02-01")


LONG = "x,site,z\n" + "".join(f'{i},"a, {i}",{i / 7}\n' for i in range(700))


@pytest.mark.parametrize("content", [LONG, f"Title\n\n{LONG}\n\n", LONG.replace("\n", "\r\n")])
def test_a_long_file_keeps_every_digit_and_its_line_numbers(read, content):
    frame = read(content)
    assert list(frame.z) == [i / 7 for i in range(700)]
    assert frame.site.iloc[-1] == "a, 699"
    assert frame.index[-1] == len(content.rstrip().splitlines())


@pytest.mark.parametrize("at_end", [False, True])
@pytest.mark.parametrize(
    ("line", "added"),
    [(line, []) for line in ("", ",,", "x,site,z", "# a,b,c")]
    + [('-1, "b",2', ["b"]), ('-1,"a\nb",2', ["a\nb"])],
)
def test_an_odd_line_far_below_the_header(read, line, added, at_end):
    frame = read(f"{LONG}{line}\n" if at_end else LONG.replace("\n650,", f"\n{line}\n650,"))
    assert list(frame.z[frame.x >= 0]) == [i / 7 for i in range(700)]
    assert list(frame.site[frame.x < 0]) == added


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(("name", "label", "rows"), [("m²", "T°C", 300), ("½", "€5", 1)])
def test_units_are_not_taken_for_another_encoding(read, name, label, rows, encoding):
    frame = read((f"x,{name}\n" + f"{label},2.6\n" * rows).encode(encoding))
    assert_values(frame, {"x": [label] * rows, name: [2.6] * rows})


def test_public_data_reads_as_pandas_reads_it(shared):
    paths = sorted((shared / "data").glob("*.csv*"))
    assert paths
    for path in paths:
        expected = pd.read_csv(path).rename(columns={"Unnamed: 0": "row_name"})
        if "date" in expected:
            expected["date"] = pd.to_datetime(expected.date).dt.as_unit("us")
        pd.testing.assert_frame_equal(read_table(path).reset_index(drop=True), expected, rtol=1e-13)


@pytest.mark.parametrize("space", [" ", "\u00a0", "'"])
def test_three_decimals_after_spaced_thousands_stay_decimals(tmp_path, space):
    (path := tmp_path / "a.csv").write_text(f"a;b\n1,5;-1{space}248,766\n2,5;21,946\n", "utf-8")
    assert read_table(path)["b"].tolist() == [-1248.766, 21.946]
