import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import rifle_cvx as rc

pytestmark = pytest.mark.slow

WORDS = [
    *("plain", "Köln", "two words", "a,b", "a;b", 'say "hi"', "line\nbreak", "tab\there", "None", "NA", "?"),
    *("=1+1", "@home", "-x", "+", "-", "'quoted", "'=kept", "''NA", " padded ", "日本", "1.5x"),
]


def random_table(seed):
    rng = np.random.default_rng(seed)
    n, columns = int(rng.integers(1, 12)), {}
    for name in rng.choice(WORDS, rng.integers(1, 6), replace=False):
        kind, gaps = rng.integers(5), (rng.random(n) < 0.3) & (np.arange(n) > 0)
        if kind == 0:
            column = pd.Series(rng.integers(-(10**12), 10**12, n))
        elif kind == 1:
            column = pd.Series(rng.random(n) < 0.5)
        elif kind == 2:
            column = pd.Series(["word", *map(str, rng.choice(WORDS, n - 1))]).mask(gaps)
        else:
            values = (
                rng.normal(size=n) * 10.0 ** rng.integers(-20, 20) if kind == 3 else rng.integers(9999, size=n) / 1e3
            )
            column = pd.Series(values).mask(gaps)
        columns[str(name)] = column
    return pd.DataFrame(columns)


@pytest.mark.filterwarnings("ignore::rifle_cvx.TableWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [("t.csv", {}), ("t.csv", {"decimal": ","}), ("t.tsv", {}), ("t.csv.gz", {}), ("t.xlsx", {}), ("t.parquet", {})],
)
def test_writing_then_reading_gives_the_table_back(tmp_path, name, options):
    for seed in range(60):
        table = random_table(seed)
        rc.write_table(table, tmp_path / name, **options)
        pd.testing.assert_frame_equal(rc.read_table(tmp_path / name), table, check_exact=True, obj=f"table {seed}")


@pytest.mark.parametrize("name", ["t.dta", "t.sav", "t.xpt"])
def test_statistical_packages(tmp_path, name):
    table = pd.DataFrame({"dose": [0.0, np.nan, -2.25], "town": ["Bonn", "None", np.nan]})
    rc.write_table(table, tmp_path / name)
    pd.testing.assert_frame_equal(rc.read_table(tmp_path / name), table, check_exact=True)


def test_value_labels_become_levels_only_when_all_values_have_one(tmp_path):
    labels = {"sex": {1: "f", 2: "m"}, "age": {40: "forty"}}
    frame = pd.DataFrame({"sex": [1.0, 2.0], "age": [40.0, 52.0]})
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels=labels)
    assert rc.read_table(tmp_path / "t.sav").to_dict("list") == {"sex": ["f", "m"], "age": [40, 52]}


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.dta", "t.sav", "t.xpt"])
def test_a_truncated_file_of_each_format(tmp_path, name):
    rc.write_table(pd.DataFrame({"a": [1.0, 2.0]}), tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:150])
    with pytest.raises(rc.TableError, match="cannot read"):
        rc.read_table(tmp_path / name)


def test_sheets_titles_and_uncomputed_formulas(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["a"], ["=1+1"]):
        workbook.active.append(row)
    second = workbook.create_sheet("Wave 2")
    for row in (["Survey"], [], ["a", "b", "c"], [1.234, "NA", "x"], [2, 5, "y"]):
        second.append(row)
    workbook.save(tmp_path / "t.xlsx")
    for sheet in ("wave 2", 2):
        assert rc.read_table(tmp_path / "t.xlsx", sheet=sheet).sum().tolist() == [3.234, 5, "xy"]
    with pytest.raises(rc.TableError, match="row 2, column 1 is a formula that was never computed"):
        rc.read_table(tmp_path / "t.xlsx")
    with pytest.raises(rc.TableError, match="no sheet 'Wave 3'; its sheets are 'Sheet', 'Wave 2'"):
        rc.read_table(tmp_path / "t.xlsx", sheet="Wave 3")


def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(rc.TableError, match=r'pip install "\.\[excel\]"'):
        rc.write_table(pd.DataFrame({"a": [1]}), tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


def test_formulas_stay_text(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@x", "-5", "+", "-"]})
    with pytest.warns(rc.TableWarning, match="3 text cells got a leading apostrophe"):
        rc.write_table(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == ["'=name", "'=1+1", "'@x", "-5", "+", "-"]
    rc.write_table(table, tmp_path / "t.csv", verbatim=True)
    assert (tmp_path / "t.csv").read_text().split() == ["=name", *table["=name"]]
    rc.write_table(table, tmp_path / "t.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=name", *table["=name"]]]


def test_an_index_is_not_lost(tmp_path):
    table = pd.DataFrame({"a": [1.5, 2.5]}, index=["x", "y"])
    rc.write_table(table, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(rc.read_table(tmp_path / "t.csv"), table)
    rc.write_table(table.rename_axis("key"), tmp_path / "t.csv")
    pd.testing.assert_frame_equal(rc.read_table(tmp_path / "t.csv", ids=["key"]), table.rename_axis("key"))
