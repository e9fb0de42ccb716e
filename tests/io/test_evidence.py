import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import groupbayes as gb
from groupbayes.tables import cells

VALUES = [[-1210.5, -12.25], [-8.0, -9.75], [-3.5, -np.inf]]
WIDE = "subject,base,full\nZoë,-1210.5,-12.25\n007,-8.0,-9.75\ns3,-3.5,-inf\n"
BARE = "-1210.5,-12.25\n-8.0,-9.75\n-3.5,-inf\n"
LONG = (
    "Zoë,base,-1210.5\n007,base,-8\ns3,base,-3.5\nZoë,full,-12.25\ns3,full,-Inf\n007,full,-9.75\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "lme.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return gb.read_evidence(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        WIDE.encode("utf-8-sig"),
        WIDE.encode("utf-16"),
        WIDE.replace("\n", "\r\n\r\n"),
        WIDE.replace("\n", "\r"),
        WIDE.replace(",", "\t"),
        WIDE.replace(",", "   "),
        WIDE.replace(",", " , "),
        WIDE.replace(",", ";").replace(".", ","),
        WIDE.replace(",", ";").replace(".", ",").replace("1210", "1.210"),
        "sep=;\n" + WIDE.replace(",", ";"),
        WIDE.replace("-1210.5", '"-1,210.5"').replace("-", "\u2212"),
        WIDE.replace("subject", "Participant ID"),
        WIDE.replace("subject", ""),
        WIDE.replace("subject,", ""),
        WIDE.replace("\n", ",,\n"),
        "Free energies, run 2\n\n" + WIDE,
        "Free energies,,\n# made on Monday\n" + WIDE + "# the end\n",
        "Subject,Model,LME\n" + LONG,
        "who,which,score\n" + LONG,
        LONG,
        "model,Zoë,007,s3\nbase,-1210.5,-8,-3.5\nfull,-12.25,-9.75,-inf\n",
    ],
)
def test_every_spelling_gives_the_same_table(read, content):
    table = read(content)
    assert table.to_numpy().tolist() == VALUES
    assert (list(table.index), list(table.columns)) == (["Zoë", "007", "s3"], ["base", "full"])


@pytest.mark.parametrize(
    ("content", "models"),
    [(BARE, ["m1", "m2"]), ("0,1\n" + BARE, ["0", "1"]), ("# a,b\n" + BARE, ["a", "b"])],
)
def test_tables_without_subjects(read, content, models):
    table = read(content)
    assert (table.to_numpy().tolist(), list(table.columns)) == (VALUES, models)


def test_a_column_that_counts_up_is_the_subjects(read):
    table = read("".join(f"{n},-1.5,-2.5\n" for n in range(1, 6)))
    assert table.shape == (5, 2)


def test_rows_of_whole_numbers_are_values(read):
    assert read("0,0\n" * 20).shape == (20, 2)
    assert read("800,5,5\n" * 4).shape == (4, 3)


def test_code_pages_are_read(read):
    assert read(WIDE.encode("utf-16-le"), encoding="utf-16-le").index[0] == "Zoë"
    assert read(WIDE.replace("Zoë", "浆炯勃碑").encode()).index[0] == "浆炯勃碑"
    assert read(WIDE.encode("cp1252")).index[0] == "Zoë"
    assert read(WIDE.replace("Zoë", "王").encode("gbk"), encoding="gbk").index[0] == "王"


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        ("a\tb\n-1,234\t-2,345\n", "decimals or thousands", {"decimal": ","}),
        ("3,8\n" + BARE, "names or values", {"header": True}),
        ("101,-1.5,-2\n105,-1.5,-3\n", "subjects or values", {"subject": True}),
        ("id,site,a,b\n1,x,-1,-2\n2,y,-3,-4\n", "column 2 .site.", {"models": ["a", "b"]}),
        ("id,bic_a,bic_b\n1,10,20\n", "lower is better", {"criterion": "bic"}),
        ("id,model,BIC\n1,a,10\n1,b,20\n", "lower is better", {"criterion": "bic"}),
        ("id,model,x,y\n1,a,1,2\n1,b,3,4\n", "option value", {"value": "y"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, option):
    with pytest.raises(gb.InputError, match=message):
        read(content)
    assert read(content, **option).shape[1] == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE.replace("-9.75", "NaN"), "Subject 007, model full"),
        (WIDE.replace("-9.75", ""), "Subject 007, model full"),
        (WIDE.replace("-9.75", "1+2i"), "Subject 007, model full"),
        (BARE.replace("-12.25", "NaN"), "Subject s1, model m2"),
        (BARE.replace("-12.25", "failed"), "names or values"),
        (BARE.replace("-1210.5", "failed"), "Subject s1, model m1"),
        (WIDE.replace(",-9.75", ""), "line 3 .007. has 2 cells"),
        (WIDE.replace("s3", "007"), "'007' occurs twice"),
        (WIDE + "Total,-1,-2\n", "not a subject"),
        (WIDE.replace(",", ";").replace("-8.0", "-8,0"), "mixes decimal marks"),
        ("subject,model,F\n" + LONG + "s3,base,1\n", "second value"),
        ("subject,model,F\n" + LONG.replace("007,full,-9.75\n", ""), "Subject 007, model full"),
        ("", "empty"),
        ("subject,a,b\n", "no values"),
        (bytes(range(256)) * 3, "not text"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(read, content, message):
    with pytest.raises(gb.InputError, match=f"lme.csv: .*{message}"):
        read(content)


def test_limits_are_checked_first(read, monkeypatch):
    monkeypatch.setattr(cells, "MOST_CELLS", 100)
    with pytest.raises(gb.InputError, match="more than 100 cells"):
        read(BARE * 50)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "lme.xlsx"
    for row in [
        ["Title"],
        [],
        [None, "id", "a", "b"],
        [None, 1, -1.234, "-2,5"],
        [None, 2, -3, -4],
    ]:
        book.active.append(row)
    book.save(path)
    assert gb.read_evidence(path).to_dict("index") == {
        "1": {"a": -1.234, "b": -2.5},
        "2": {"a": -3, "b": -4},
    }
    book.create_sheet("other").append([-1.5, -2.5])
    book.save(path)
    with pytest.raises(gb.InputError, match="Sheet, other"):
        gb.read_evidence(path)
    assert gb.read_evidence(path, sheet="other").shape == (1, 2)


def test_mat_files(tmp_path):
    path, matrix = tmp_path / "lme.mat", np.array(VALUES)
    savemat(path, {"BMS": {"DCM": {"rfx": {"F": matrix}}}})
    assert gb.read_evidence(path).to_numpy().tolist() == VALUES
    savemat(path, {"F": matrix.T, "other": np.eye(2)})
    with pytest.raises(gb.InputError, match="F, other"):
        gb.read_evidence(path)
    table = gb.read_evidence(path, variable="F", transpose=True)
    assert (table.to_numpy().tolist(), list(table.columns)) == (VALUES, ["m1", "m2"])


def test_a_conversion_is_recorded_in_the_result(read):
    table = read("a,b\n10.5,20\n", criterion="aic")
    assert table.iat[0, 1] == -10
    assert gb.compare_models(table, method="exact").settings["criterion"] == "aic"


@pytest.mark.parametrize("seed", range(40))
def test_whatever_pandas_writes_comes_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    subjects, models = rng.integers(4, 9), rng.integers(2, 6)
    names = [f"{rng.choice(['s', 'a b', 'é,', 'x;', '=', chr(34)])}{n}" for n in range(subjects)]
    values = rng.normal(size=(subjects, models)) * 10.0 ** rng.integers(-6, 7)
    table = pd.DataFrame(values, pd.Index(names, name="subject"), [f"m {k}" for k in range(models)])
    layout = {"sep": rng.choice(list(",;\t|")), "decimal": rng.choice(list(".,"))}
    index, header = map(bool, rng.integers(2, size=2))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16"])
    table.to_csv(tmp_path / "t.csv", index=index, header=header, encoding=encoding, **layout)
    found = gb.read_evidence(tmp_path / "t.csv")
    np.testing.assert_array_equal(found, values)
    assert not index or list(found.index) == names
