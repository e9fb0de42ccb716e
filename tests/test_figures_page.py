import runpy
from pathlib import Path


def test_the_page_of_figures_has_the_latest_results():
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts/figures_page.py"))
    page = script["PAGE"].read_text("utf-8")
    assert all(f"<!-- results: {name} -->" in page for name in script["TABLES"])
    assert script["filled"](page) == page, "Run scripts/figures_page.py."
