import csv
import json
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import arviz as az
import every_result
import pytest
import xarray as xr

import groupbayes as gb
from groupbayes.core.results import Result

SAVED = Path(__file__).parents[1] / "io/saved"
load_once = cache(gb.load)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", every_result.KINDS)
@pytest.mark.usefixtures("mock_evidence")
def test_a_result_comes_back_whole(kind, tmp_path):
    result = every_result.make(kind)
    loaded = gb.load(result.save(tmp_path / "result.nc"))
    xr.testing.assert_equal(loaded._tree, result._tree)
    assert (type(loaded), repr(loaded)) == (type(result), repr(result))
    assert "<script>" not in loaded._repr_html_()
    with az.from_netcdf(tmp_path / "result.nc") as opened:
        assert json.loads(opened.attrs["versions"])["groupbayes"] == gb.__version__


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_every_saved_file_gives_a_safe_and_self_contained_report(path, tmp_path):
    result = load_once(path)
    page = Page(gb.write_report(result, tmp_path))
    assert "script" not in page.tags
    assert page.links
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    assert all(problem in page.text for problem in result.diagnostics.problems)
    assert ("NOT CONVERGED" in page.text) != result.diagnostics.converged
    assert "The analysis used groupbayes" in page.text
    for table in tmp_path.glob("*.csv"):
        rows = csv.reader(table.read_text("utf-8-sig").splitlines())
        assert not [cell for row in rows for cell in row if cell.startswith("=")]


def test_there_is_a_saved_file_of_every_kind():
    public = [getattr(gb, name) for name in gb.__all__]
    kinds = {each for each in public if isinstance(each, type) and issubclass(each, Result)}
    assert {type(load_once(path)) for path in SAVED.glob("*.nc")} == kinds


def test_names_are_shown_as_they_are_and_nothing_is_replaced_unasked(tmp_path):
    result = gb.load(SAVED / "conditions-format-1.nc")
    assert every_result.NAMES[0] in Page(gb.write_report(result, tmp_path)).text
    assert "'=1+1" in (tmp_path / "attributions.csv").read_text("utf-8")
    with pytest.raises(gb.InputError, match=r"report\.html exists"):
        gb.write_report(result, tmp_path)
