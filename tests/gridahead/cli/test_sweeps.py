"""A sweep's ranking, its means over seeds, and its report."""

import re
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pytest
from scipy import stats

from gridahead.cli import run
from gridahead.report.sweep import sweep_page
from gridahead.results.sweep import Sweep, SweptJob
from tests.helpers import DAY, grid, load, storage, twice, write_case

SITE = ["case=case.yaml", f"day={DAY}", "forecast=perfect"]
CAPACITY = "case.devices.battery.capacity"


@pytest.fixture(autouse=True)
def _site(tmp_path, monkeypatch):
    """A day costs 6.20, less 0.20 for each kWh of the battery."""
    monkeypatch.chdir(tmp_path)
    night = {"value": 0.3, "periods": [{"from": "00:00", "to": "05:00", "price": 0.1}]}
    write_case(Path(), {"grid": grid(night), "house": load("load"), "battery": storage(start_soc=0)}, twice(load=1))


def seeded(costs, *, is_gain=False):
    """Return a sweep with a job for each size and seed. One without a cost has failed."""
    jobs = []
    for size, values in costs.items():
        for seed, cost in enumerate(values):
            ending = {"error": "it broke"} if cost is None else {"figures": {"cost": cost}, "currency": "EUR"}
            jobs.append(SweptJob(len(jobs), {"size": size, "seed": seed}, Path("o", str(len(jobs))), **ending))
    return Sweep("train", Path("o"), jobs, {"cost": is_gain}, render=sweep_page)


def links(folder="o"):
    """Return the names in a report's table of jobs, each with the file that it leads to."""
    page = Path(folder, "report.html").read_text().partition("<script>")[0]
    return {name: Path(folder, unquote(address)) for address, name in re.findall(r'<a href="(.*?)">(.*?)</a>', page)}


def test_settings_are_ranked_by_their_mean_and_not_by_a_lucky_seed():
    sweep = seeded({1: [0, 6, 9], 2: [1, 2, 3], 3: [None, 4, None]})
    expected = {"size": [2, 3, 1], "seeds": [3, 1, 3], "cost.mean": [2, 4, 5], "cost.std": [1, None, 21**0.5]}
    pd.testing.assert_frame_equal(sweep.over_seeds, pd.DataFrame(expected), check_dtype=False)
    assert sweep.headline == (
        "size=2 gives the lowest cost of 3 settings: 2.000 ± 1.000 EUR over 3 seeds; 2 of 9 jobs failed"
    )
    assert "1 of 3" in sweep.details and "size=3 seed=2&#34; failed: it broke" in sweep.files()["report.html"]
    dots, means = sweep.plot().data
    assert (len(dots.x), list(means.x), list(means.y)) == (7, [1, 2, 3], [5, 2, 4])
    assert seeded({1: [0, 6, 9], 2: [1, 2, 3]}, is_gain=True).headline.startswith("size=1 gives the highest")


@pytest.mark.parametrize("shift", [4.0, 4.5])
def test_a_tie_over_seeds_is_that_of_welchs_test(shift):
    first, second = [1, 2, 3], [shift - 2, shift, shift + 1, shift + 2]
    is_tie = stats.ttest_ind(first, second, equal_var=False).pvalue >= 0.05
    assert is_tie == (shift == 4.0) == ("do not tell it apart from size=2" in seeded({1: first, 2: second}).headline)


def test_equal_figures_and_other_currencies_have_no_winner():
    assert seeded({1: [2], 2: [2]}).headline.startswith("All 2 settings give cost 2.000 EUR")
    jobs = [
        SweptJob(n, {"case": name}, Path(name), {"cost": n}, currency=name) for n, name in enumerate(["EUR", "JPY"])
    ]
    mixed = Sweep("dispatch", Path(), jobs, {"cost": False}, render=sweep_page)
    assert mixed.headline == "2 of 2 jobs finished" and "not ranked" in mixed.warnings[0]


def test_jobs_that_cover_different_days_unasked_are_warned_of():
    def warnings(key):
        jobs = [SweptJob(n, {key: n}, Path(str(n)), {"pinball": n}, period=("2025-01-01", n)) for n in (7, 9)]
        return Sweep("evaluate", Path(), jobs, {"pinball": False}, render=sweep_page).warnings

    assert "different days" in warnings("checkpoints")[0] and not warnings("days")


def test_a_users_text_stays_text():
    job = SweptJob(0, {"case": "<img src=x>"}, Path('o/a "b" #1'), {"cost": 1}, report="report.html")
    Sweep("dispatch", Path("o"), [job], {"cost": False}, render=sweep_page).save("o")
    assert links() == {"case=&lt;img src=x&gt;": Path('o/a "b" #1/report.html')}
    assert "<img src=x>" not in Path("o/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("words", [[], ["hydra.sweep.subdir=${hydra.job.override_dirname}"]])
def test_a_sweep_ends_with_its_ranking_and_links_each_job(words, capsys):
    assert run(["dispatch", "-m", *SITE, f"{CAPACITY}=4,-1,8", "out=o", *words]) == 2
    headline, _, *rows, last = capsys.readouterr().out.splitlines()[-6:]
    assert headline == f"{CAPACITY}=8 gives the lowest cost of 2 settings: 4.600 EUR; 1 of 3 jobs failed."
    assert [row.split()[:2] for row in rows] == [
        [f"{CAPACITY}={x}", y] for x, y in ((8, "4.600"), (4, "5.400"), (-1, "–"))
    ]
    assert last == "Report: o/report.html" and rows[-1].endswith("failed")
    assert list(links()) == [f"{CAPACITY}=8", f"{CAPACITY}=4"] and all(path.is_file() for path in links().values())
    assert links()[f"{CAPACITY}=8"].parent.name.startswith(f"{CAPACITY}=8" if words else "2")


@pytest.mark.slow
def test_a_search_is_ranked_in_its_direction(capsys):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.direction=maximize", "report=false"]
    assert run(["dispatch", "-m", *SITE, f"{CAPACITY}=interval(1,9)", *search, "out=o"]) == 0
    assert (
        f"{CAPACITY}={pd.read_csv('o/sweep.csv')[CAPACITY].min():g} gives the highest cost" in capsys.readouterr().out
    )
    assert not Path("o/report.html").exists()


@pytest.mark.slow
def test_fleets_are_ranked_by_their_sums_and_more_saving_is_better(capsys):
    Path("other.yaml").write_text(Path("case.yaml").read_text())
    words = ["backtest", "-m", "case=[case.yaml,other.yaml]", *SITE[1:], "days=1", "controllers=[plan]", "out=o"]
    assert run([*words, f"{CAPACITY}=4,8"]) == 0
    assert f"{CAPACITY}=8 gives the lowest cost of 2 settings: 9.200 EUR" in capsys.readouterr().out
    assert run([*words, f"{CAPACITY}=4,8", "objective=totals.plan.saving"]) == 0
    assert f"{CAPACITY}=8 gives the highest totals.plan.saving of 2 settings: 3.200 EUR" in capsys.readouterr().out
    assert list(links().values()) == [Path("o/1/report.html"), Path("o/0/report.html")]


@pytest.mark.slow
def test_a_job_in_the_sweeps_own_folder_keeps_its_report():
    assert run(["dispatch", "-m", *SITE, "out=o", "hydra.sweep.subdir=."]) == 0
    assert "sweep of" not in Path("o/report.html").read_text() and Path("o/sweep.csv").is_file()
