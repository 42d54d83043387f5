"""Files as people save them give the numbers of the clean file, or a clear error."""

import gzip

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import latentzoo as lz

CLEAN = "dose,sugar,weight\n0.75,96,2.125\n1.5,,-0.5\n1234.5,80.25,3e-05\n"
NUMBERS = np.array([[0.75, 96, 2.125], [1.5, np.nan, -0.5], [1234.5, 80.25, 3e-5]])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",,", ",NA,").replace(",", "   ")


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return lz.read_table(path, **options)

    return from_text


SPELLINGS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs, decimal commas": GERMAN.replace(";", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + GERMAN,
    "spaces": SPACED,
    "spaces, decimal commas": SPACED.replace(".", ","),
    "spaces, title": "Assay of the third of March\n" + SPACED,
    "numpy header": "# " + SPACED,
    "title": "Assay, March\n\n" + CLEAN,
    "padded title": "Assay;;\n;;\n" + GERMAN,
    "comments": "# made by a script\n# on Monday\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n") + ",,\n",
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n1234", "\ndose,sugar,weight\n1234"),
    "empty columns": CLEAN.replace("\n", ",,,,,\n"),
    "trailing commas in the data": CLEAN.replace("\n", ",\n").replace("weight,", "weight"),
    "title with a number": "Experiment 3 results\n" + SPACED,
    "true minus": CLEAN.replace("-0.5", "\u22120.5"),
    **{code: CLEAN.replace(",,", f",{code},") for code in ("NA", "n/a", "NaN", "#N/A", "null")},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_same_table(read, name):
    pd.testing.assert_frame_equal(
        read(SPELLINGS[name]), pd.DataFrame(NUMBERS, columns=["dose", "sugar", "weight"])
    )


@pytest.mark.parametrize("text", [CLEAN, GERMAN, SPACED])
def test_no_header(read, text):
    pd.testing.assert_frame_equal(read(text.split("\n", 1)[1]), pd.DataFrame(NUMBERS))


@pytest.mark.parametrize("options", [{}, {"index": False}])
def test_what_pandas_writes_for_an_array(read, options):
    values = np.random.default_rng(0).normal(size=(6, 3))
    np.testing.assert_array_equal(read(pd.DataFrame(values).to_csv(**options)), values)


@pytest.mark.parametrize(("page", "label"), [("cp1252", "Größe"), ("cp1251", "Количество глюкозы")])
def test_code_pages_are_guessed_aloud(read, page, label):
    content = CLEAN.replace("sugar", label).encode(page)
    with pytest.warns(lz.DataWarning, match="`encoding=`"):
        np.testing.assert_array_equal(read(content), NUMBERS)
    assert read(content, encoding=page).columns[1] == label


def test_workbooks(tmp_path):
    book, path = Workbook(), tmp_path / "assay.xlsx"
    for row in [
        [None, "Assay"],
        [],
        [None, " dose", "sugar", "weight"],
        *([None, *r] for r in np.where(np.isnan(NUMBERS), None, NUMBERS)),
    ]:
        book.active.append(row)
    book.save(path)
    pd.testing.assert_frame_equal(
        lz.read_table(path), pd.DataFrame(NUMBERS, columns=["dose", "sugar", "weight"])
    )
    book.create_sheet("notes").append(["=1+1", "b"])
    book.save(path)
    with pytest.raises(ValueError, match=r"'Sheet', 'notes'.*`sheet=`"):
        lz.read_table(path)
    with pytest.raises(ValueError, match="formula in A1"):
        lz.read_table(path, sheet="notes")


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("1,5\n2,25\n", "two columns or one", {"decimal": ","}, [1.5]),
        ("a\tb\n1,234\t7\n12\t8\n", "decimals or thousands", {"decimal": "."}, [1234, 7]),
        (
            "400,410,420\n0.1,0.2,0.3\n0.4,0.5,0.6\n",
            "column names or data",
            {"header": True},
            [0.1, 0.2, 0.3],
        ),
        ("a,b\n1,lost\n2,3\n4,5\n", "'lost' on line 2", {"missing": "lost"}, [1, np.nan]),
        ("a,b\nmm,kg\n1,7\n2,3\n4,5\n", "'mm' on line 2", {"skip_lines": 1}, [1, 7]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(read, text, message, options, first):
    with pytest.raises(ValueError, match=message) as error:
        read(text)
    assert next(iter(options)) + "=" in str(error.value)
    np.testing.assert_array_equal(read(text, **options).iloc[0], first)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("a,b\n1,2\n1,2,3\n4,5\n", "3 cells on line 3"),
        ("a;b\n1,5;2\n2.5;3\n", "one decimal mark"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\x00\x00" + bytes(range(1, 255)), "not a text file"),
    ],
)
def test_broken_files_are_explained(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_rows_that_may_be_data_are_not_dropped_in_silence(read):
    with pytest.warns(lz.DataWarning, match="empty row on line 3"):
        assert len(read("a,b\n1,\n,\n3,4\n")) == 2
    assert read("a,b\n1,\n,\n3,4\n", keep_blank_rows=True).iloc[1].isna().all()
    with pytest.warns(lz.DataWarning, match="summary on line 5"):
        assert len(read("name,b\nw,1\nx,5\ny,3\nTotal,9\n")) == 3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name,value,,,\nu,0.5,,,\nv,1.5,,,\nw,2.5,,,\n", [[0.5], [1.5], [2.5]]),
        ('a,note\n1.5,ok\n2.5,"odd\n3.5,ok\n4.5,ok"\n', [[1.5], [2.5], [3.5], [4.5]]),
        ("s1,1.2,,\ns2,1.5,2.5,3.5\n", [[1.2, np.nan, np.nan], [1.5, 2.5, 3.5]]),
        ("s1,NA,NA\ns2,1.5,2.5\n", [[np.nan, np.nan], [1.5, 2.5]]),
        (",2.5,a\n1.7,2.2,b\n1.1,3.2,c\n", [[np.nan, 2.5], [1.7, 2.2], [1.1, 3.2]]),
        ("#Sample,a\n#1,0.5\n#2,1.5\n#3,2.5\n#4,3.5\n", [[0.5], [1.5], [2.5], [3.5]]),
        ("#1.0,2.0\n3.5,4.5\n5.5,6.5\n", [[3.5, 4.5], [5.5, 6.5]]),
        ("x y\nfirst 0.5 1.5\nsecond 2.5 3.5\n", [[0.5, 1.5], [2.5, 3.5]]),
        ("0 0 0\n0.5 1.5 2.5\n0.1 0.2 0.3\n", [[0, 0, 0], [0.5, 1.5, 2.5], [0.1, 0.2, 0.3]]),
        ("A title\nweight\n71,5\n80,25\n", [[71.5], [80.25]]),
    ],
)
def test_no_row_is_lost_or_gained(read, text, expected):
    np.testing.assert_array_equal(read(text).select_dtypes("number"), expected)


@pytest.mark.parametrize(
    "text", ["0,1,2\n3,1,4\n2,2,0\n", "2019;2020\n3;1\n2;7\n", "520,450\n0.1,0.2\n0.3,0.4\n"]
)
def test_numbers_that_may_be_names_are_not_guessed_at(read, text):
    with pytest.raises(ValueError, match="`header=True`"):
        read(text)


def test_identifiers_dates_and_text_never_become_channels(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "ratings.csv"
    frame = pd.DataFrame(rng.normal(size=(30, 3)), columns=list("abc"))

    def channels(**first):
        pd.concat([pd.DataFrame(first), frame], axis=1).to_csv(path, index=False)
        return lz.ppca(path, 1).coords["channel"]

    for labels in (
        {"Subject ID": rng.permutation(90)[:30]},
        {"day": pd.date_range("2020-01-01", periods=30)},
        {"Time (s)": 0.5 * np.arange(30)},
    ):
        assert channels(**labels) == ("a", "b", "c")
    with pytest.warns(lz.DataWarning, match="looks like an identifier"):
        assert channels(nummer=np.arange(101, 131)) == ("a", "b", "c")
    with pytest.raises(ValueError, match=r"text.*column 'site'"):
        channels(site=["north", "south"] * 15)
    with pytest.warns(lz.DataWarning), pytest.raises(ValueError, match=r"text.*column 'subject'"):
        channels(subject=np.arange(30) // 3)


def test_builders_and_predict_take_paths(tmp_path):
    rabbits, paths = (
        lz.datasets.rabbits(),
        [tmp_path / name for name in ("y.tsv", "x.csv", "new.csv")],
    )
    rabbits.data.to_csv(paths[0], sep="\t", index=False)
    rabbits.covariates.to_csv(paths[1], sep=";", decimal=",", index=False)
    rabbits.covariates.rename(columns=lambda name: f" {name.upper()}").iloc[:, ::-1].to_csv(
        paths[2], index=False
    )
    ours, theirs = (
        lz.fit(lz.regression(*pair), "icm", progressbar=False)
        for pair in ((paths[0], str(paths[1])), (rabbits.data, rabbits.covariates))
    )
    np.testing.assert_allclose(lz.predict(ours, covariates=paths[2]), lz.predict(theirs))
    with pytest.warns(lz.DataWarning, match="same values in trial 1"):
        assert len(lz.factor_analysis([paths[0], str(paths[0])], 1).coords["obs"]) == 72
    with pytest.raises(FileNotFoundError, match=r"`data` \(absent.csv\)"):
        lz.regression(tmp_path / "absent.csv", None)


ROWS = np.random.default_rng(0).integers(1, 6, (10, 3))


def spelled(header, rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in [*header, *rows]) + "\n"


@pytest.mark.parametrize("name", ["PID", "ID_2", "sample", "sid"])
def test_a_name_alone_does_not_make_an_identifier(read, name):
    np.testing.assert_array_equal(read(spelled([["age", name, "income"]], ROWS)), ROWS)


def test_a_doubtful_identifier_is_kept_and_named(read):
    with pytest.warns(lz.DataWarning, match="'party_id'.*`text=`"):
        np.testing.assert_array_equal(read(spelled([["a", "party_id", "b"]], ROWS)), ROWS)
    rising = np.column_stack([np.cumsum(ROWS[:, 0] + 1), ROWS])
    assert read(spelled([["rownames", *"abc"]], rising)).index.tolist() == rising[:, 0].tolist()
    with pytest.warns(lz.DataWarning, match="'X' that only rises.*`index='X'`"):
        np.testing.assert_array_equal(read(spelled([["X", *"abc"]], rising)), rising)


@pytest.mark.parametrize("name", ["Max", "Min", "SD", "Sem"])
def test_a_last_row_goes_only_if_its_values_summarise_the_rest(read, name):
    rows = [[f"p{i}", *row] for i, row in enumerate(ROWS)]
    kept = read(spelled([["name", *"abc"]], [*rows, [name, 2, 3, 4]]))
    assert kept.loc[name].tolist() == [2, 3, 4]
    summaries = [
        ["Mean", *np.vstack([ROWS, [2, 3, 4]]).mean(axis=0).round(1)],
        ["Max", *ROWS.max(axis=0)],
    ]
    with pytest.warns(lz.DataWarning, match="summary on line 13, 14"):
        assert read(spelled([["name", *"abc"]], [*rows, [name, 2, 3, 4], *summaries])).equals(kept)


def test_a_total_that_does_not_add_up_is_kept_and_named(read):
    with pytest.warns(lz.DataWarning, match="no sum or mean"):
        assert read("name,b\nw,1\nx,5\ny,3\nTotal,70\n").loc["Total", "b"] == 70


@pytest.mark.parametrize(
    "text",
    [
        "/NumWaves 3\n/NumPoints 10\n/PPheights 1 1 1\n\n/Matrix\n" + spelled([], ROWS, "\t"),
        '# <matrix\n#  ni_type = "3*double"\n# > >\n' + spelled([], ROWS, " ") + "# </matrix>\n",
    ],
)
def test_matrices_of_fsl_and_afni(read, text):
    pd.testing.assert_frame_equal(read(text), pd.DataFrame(ROWS.astype(float)))


def test_exports_of_qualtrics_and_spss(tmp_path):
    tags = [f'"{{""ImportId"":""{name}""}}"' for name in "vwxyz"]
    header = [
        ["When", "Who", "Q1", "Q2", "Q3"],
        ["Date", "Response", "I hum", "I run", "I nap"],
        tags,
    ]
    rows = [[f"2023-05-{i // 2 + 1:02d}", f"R_{i}", *row] for i, row in enumerate(ROWS)]
    rows[3][2] = "#NULL!"
    (tmp_path / "survey.csv").write_text(spelled(header, rows))
    with pytest.warns(lz.DataWarning) as caught:
        model = lz.factor_analysis(tmp_path / "survey.csv", 1)
    assert "line 2, 3, left out" in str(caught[0].message)
    assert "'When', 'Who', left out" in str(caught[1].message)
    np.testing.assert_array_equal(
        model["data"].get_value(), np.where(np.arange(30).reshape(10, 3) == 9, np.nan, ROWS)
    )


def test_a_code_is_pointed_out(read):
    text = spelled([list("abc")], [*ROWS, [2, -77, 1], [-77, 3, 3]])
    with pytest.warns(lz.DataWarning, match=r"'a', 'b'.*`missing=\[-77.0\]`"):
        read(text)
    assert read(text, missing=[-77.0]).isna().sum().tolist() == [1, 1, 0]


def test_numbered_items_and_dotted_thousands_are_asked_about(read):
    items = spelled([range(1, 7)], np.hstack([ROWS, ROWS[::-1]]))
    with pytest.raises(ValueError, match="`header=True`"):
        read(items)
    assert read(items, header=True).shape == (10, 6)
    thousands = "a\tb\n2.500\t1\n730\t3\n1.019\t2\n"
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(thousands)
    assert read(thousands, decimal=",")["a"].tolist() == [2500, 730, 1019]


def test_tabs_separate_a_tsv_whatever_its_cells_hold(tmp_path):
    (tmp_path / "notes.tsv").write_text("note\tvalue\n1, 2, 3\t4\n5, 6, 7\t8\n")
    assert lz.read_table(tmp_path / "notes.tsv", index=False)["value"].tolist() == [4, 8]
