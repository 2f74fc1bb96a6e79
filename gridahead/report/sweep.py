"""The report of a sweep or a search."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import plotly.graph_objects as go
from markupsafe import Markup

from gridahead.display.charts import BLUE, GREY, PALETTE, add_line, label, panels
from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.results.sweep import Setting, Sweep, SweptJob, jobs_table, settings_table

#: A table has room for so many figures. `sweep.csv` has them all.
_MOST_FIGURES = 4
#: Values that span this factor or more get a logarithmic axis.
_WIDE = 30


def _sweep_content(sweep: Sweep) -> Page:
    """Return the page with the ranking, the main figure against each swept key, and the jobs that failed."""
    figure, shown = sweep.figure, _shown_figures(sweep)
    finished = [job for job in sweep.ranked_jobs if job.error is None]
    tiles = [Tile("Jobs", str(len(sweep.jobs)), f"{len(sweep.failed)} failed" if sweep.failed else "all finished")]
    if figure and (values := [job.figures[figure] for job in finished if figure in job.figures]):
        tiles += [Tile("Best job", f"{values[0]:,.6g}", figure), Tile("Worst job", f"{values[-1]:,.6g}", figure)]
    if figure:
        order = f"The {'highest' if sweep.objectives[figure] else 'lowest'} {figure} comes first."
    else:
        order = "They are in the order in which they ran."
        order += " objective=NAME ranks them by a column of sweep.csv." if shown and not sweep.objectives else ""
    sections = []
    if sweep.seed_keys:
        text = f"The mean and the standard deviation over the seeds. {order} seeds.csv has all figures."
        sections.append(Section("Over the seeds", text, table=settings_table(sweep, shown)))
    if (plotted := figure or next(iter(shown), None)) and finished and sweep.swept:
        text = "Each dot is a job." + (" Lines pass through the means over the seeds." if sweep.seed_keys else "")
        sections.append(Section("By swept key", text, _key_chart(sweep, plotted)))
    if len(sweep.objectives) > 1 and finished:
        first, second, *_ = sweep.objectives
        chart = panels([f"{label(second)}, against {label(first)}"], [260])
        _add_jobs(chart, 1, finished, [job.figures.get(first) for job in finished], second)
        sections.append(Section("Objectives", "Each dot is a job.", chart.update_layout(hovermode="closest")))
    header, *rows = jobs_table(sweep, shown)
    linked = [[_link(job, sweep.folder), *row[1:]] for job, row in zip(sweep.ranked_jobs, rows, strict=True)]
    sections.append(Section("Jobs", f"{order} Each name leads to that job's results.", table=[header, *linked]))
    if not figure and finished:
        answers = [[job.name, job.headline] for job in finished]
        sections.append(Section("Answers", table=[["Job", "Answer"], *answers]))
    failures = [f"{job.name} failed: {job.error}" for job in sweep.failed]
    subject = f"{sweep.verb} · sweep of {', '.join(sweep.swept) or 'one job'}"
    return Page(subject, sweep.headline, tiles, sections, [*failures, *sweep.warnings])


def _shown_figures(sweep: Sweep) -> list[str]:
    """Return the objectives, and then the first figures that differ between the jobs."""
    varying = [
        name
        for name in sweep.figure_names
        if name in sweep.objectives or len({job.figures[name] for job in sweep.jobs if name in job.figures}) > 1
    ]
    return [name for name in varying if name != "gap" or name in sweep.objectives][:_MOST_FIGURES]


def _link(job: SweptJob, folder: Path) -> str:
    """Return a job's name as a link to its report or its folder. A failed job has neither."""
    if job.error is not None:
        return job.name
    try:
        address = quote(os.fsencode(Path(os.path.relpath(job.out / (job.report or ""), folder)).as_posix()))
    except ValueError:  # it is on another drive
        return job.name
    return Markup('<a href="{}">{}</a>').format(address, job.name)


def _key_chart(sweep: Sweep, figure: str) -> go.Figure:
    """Plot a figure against each swept key. Lines join the settings that agree in all other keys."""
    keys = [key for key in sweep.swept if key not in sweep.seed_keys] or sweep.seed_keys
    chart = panels([f"{label(figure)}, by {label(key, 60)}" for key in keys], [200] * len(keys), shared_x=False)
    jobs = [job for job in sweep.jobs if figure in job.figures]
    for row, key in enumerate(keys, start=1):
        values = [job.keys.get(key) for job in jobs]
        is_numeric = all(isinstance(value, int | float) for value in values)
        places: dict[Any, Any] = {value: value if is_numeric else label(str(value), 200) for value in values}
        _add_jobs(chart, row, jobs, [places[value] for value in values], figure)
        order = sorted(places) if is_numeric else list(places)
        for name, settings in _lines(sweep, key, figure).items():
            settings.sort(key=lambda setting: order.index(setting.keys[key]))
            names = list(dict.fromkeys(trace.name for trace in chart.data if trace.mode == "lines"))
            color = PALETTE[(names.index(name) if name in names else len(names)) % len(PALETTE)]
            x, y = [places[setting.keys[key]] for setting in settings], [setting.mean(figure) for setting in settings]
            add_line(chart, row, x, y, name, color)
        is_wide = is_numeric and len(order) > 2 and order[0] > 0 and order[-1] >= _WIDE * order[0]
        chart.update_xaxes(type="log" if is_wide else "linear" if is_numeric else "category", row=row, col=1)
    return chart.update_yaxes(zeroline=False).update_layout(hovermode="closest", showlegend=len(keys) > 1)


def _lines(sweep: Sweep, key: str, figure: str) -> dict[str, list[Setting]]:
    """Return the settings that differ only in `key`, by the text of their other keys. Too many lines give none."""
    lines = defaultdict(list)
    for setting in sweep.settings:
        if key in setting.keys and setting.values(figure):
            others = " ".join(f"{other}={value}" for other, value in setting.keys.items() if other != key)
            lines[label(others, 200) or "mean"].append(setting)
    joined = {name: settings for name, settings in sorted(lines.items()) if len(settings) > 1}
    return joined if len(joined) <= len(PALETTE) else {}


def _add_jobs(chart: go.Figure, row: int, jobs: Sequence[SweptJob], x: Sequence[Any], figure: str) -> None:
    chart.add_scatter(
        x=list(x),
        y=[job.figures.get(figure) for job in jobs],
        text=[label(job.name, 200) for job in jobs],
        mode="markers",
        marker={"color": GREY, "size": 8, "line": {"color": BLUE, "width": 1}},
        hovertemplate="%{text}<br>%{y:.6~g}<extra></extra>",
        showlegend=False,
        row=row,
        col=1,
    )


sweep_page = Renderer(_sweep_content)
