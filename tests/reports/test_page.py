import html
import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from scipy.stats import chi2

import daskjl
from daskjl import InputError, RunError
from daskjl.cli.main import main
from daskjl.operations.shell import command_line
from daskjl.operations.sweep.report import VIOLATION_RATE
from daskjl.reports.charts import measure_chart, ratio_chart
from daskjl.reports.page import render, write_page
from tests.reports import samples
from tests.reports.samples import POINTS

TIME = r"\d{4}-\d\d-\d\d at \d\d:\d\d UTC"


@pytest.fixture(scope="module")
def report():
    return samples.verification()


def test_the_page_stands_alone_and_ignores_the_users_plot_settings(report):
    page = render(report, "daskjl run 'a <b>.toml'")
    assert not re.search(r"https?:|//|<link|<script|@import|url\((?!#)", page)
    assert "daskjl run 'a <b>.toml'" in html.unescape(page)
    worst = report.worst
    assert f"<td>{worst.i} ({worst.i_id})</td><td>{worst.j} ({worst.j_id})</td>" in html.unescape(page)
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        again = render(report, "daskjl run 'a <b>.toml'")
        assert re.search(TIME, page) and re.sub(TIME, "", again) == re.sub(TIME, "", page)
        assert matplotlib.rcParams["font.size"] == 30


def test_a_month_later_the_page_says_how_it_was_made_and_its_command_makes_it_again(tmp_path, capsys):
    table = {"doc": [f"doc-{row}" for row in range(60)], "a": list(POINTS), "b": list(POINTS**3)}
    pq.write_table(pa.table(table), source := tmp_path / "it's.parquet")
    np.save(target := tmp_path / "foreign.npy", POINTS[:, :99])
    chosen = {"column": "b", "ids": "doc", "preprocess": "unit"}
    made = daskjl.verify(source, target, mode="sample", pairs=500, neighbours=3, html=tmp_path / "a.html", **chosen)
    page = html.unescape((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert "extrapolated" in page and "no guarantee" in page and f"<b>{made.recall:.0%}</b>" in page
    assert main([*shlex.split(re.search('id="command">(.*?)</code>', page)[1])[1:], "--workers", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == made.to_dict()

    daskjl.project(source, tmp_path / "t.zarr", k=77, method="rotation", seed=4321, **chosen)
    made = daskjl.verify(source, tmp_path / "t.zarr", html=tmp_path / "b.html")
    details = re.search('class="facts">(.*?)</dl>', (tmp_path / "b.html").read_text(encoding="utf-8"), re.DOTALL)[1]
    for fact in ("rotation, seed 4321", "columns to 77", made.date, daskjl.__version__, f"{made.source_rows_read} "):
        assert fact in details


def test_the_charts_draw_the_results_numbers(report):
    axes = ratio_chart(report, report.ratio_histogram).axes[0]
    ratios, law = axes.lines[0].get_data()
    np.testing.assert_allclose(law, chi2(200, scale=1 / 200).pdf(ratios))
    density, edges, _ = axes.patches[0].get_data()
    assert np.sum(density * np.diff(edges)) == pytest.approx(1, abs=0.01)

    sweep = samples.sweep()
    line, _, (bars,) = measure_chart(sweep, VIOLATION_RATE).axes[0].containers[0]
    smallest = sweep.results[2]
    assert tuple(line.get_xydata()[0]) == (5, smallest.violation_rate_mean)
    assert np.ptp(bars.get_segments()[0][:, 1]) == pytest.approx(2 * smallest.violation_rate_std)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda html: daskjl.verify(POINTS, np.zeros((60, 1)), 0.1, html=html),
        lambda html: daskjl.verify(POINTS, POINTS, html=html),
        lambda html: daskjl.verify(POINTS * 1e-25, POINTS[:, :9] * 1e20, 0.1, html=html),
        lambda html: daskjl.verify(POINTS[:1], POINTS[:1], 0.1, html=html),
        lambda html: daskjl.sweep(np.ones((3, 9)), [2], trials=1, html=html),
    ],
)
def test_odd_results_get_a_page(make, tmp_path):
    result = make(tmp_path / "page.html")
    assert f"<h1>{result.headline()}</h1>" in html.unescape((tmp_path / "page.html").read_text(encoding="utf-8"))


def test_names_that_are_not_text_are_spelled_out(tmp_path):
    name = os.fsdecode(b"/a\xff\x1b[31m\n'\\") + "\u202e"
    write_page(samples.verification(name=name), tmp_path / "page.html")
    assert r"/a\xff\x1b[31m\n'\\u202e" in html.unescape((tmp_path / "page.html").read_text(encoding="utf-8"))
    for word in (name, samples.HOSTILE):
        script = f'daskjl() {{ printf %s "$2"; }}; {command_line("verify", [word], {})}'
        assert subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout == os.fsencode(word)


def test_a_page_never_replaces_other_data(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=POINTS)
    np.save(tmp_path / "points.npy", POINTS)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for name, cause in [
        ("a.zarr", "is a folder"),
        ("a.zarr/zarr.json", "Zarr store"),
        ("a.zarr/c/0/0", "Zarr store"),
        ("points.npy", "other data"),
        ("points.npy/page.html", "not a folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            daskjl.sweep(tmp_path / "never opened", [5], html=tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_full_disk_leaves_the_old_page(report, tmp_path, monkeypatch):
    def fill_up(path, mode):
        Path(path).write_text("<!doct")
        raise OSError(28, "No space left on device")

    (tmp_path / "page.html").write_text("old")
    monkeypatch.setattr("daskjl.storage.local.open", fill_up, raising=False)
    with pytest.raises(RunError, match="full"):
        write_page(report, tmp_path / "page.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
