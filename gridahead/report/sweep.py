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
from gridahead.results.sweep import Setting, Sweep, SweptJob, jobs_table, overrides_text, settings_table
from gridcore.errors import listing

#: Values that span this factor or more get a logarithmic axis.
_WIDE = 30


def _sweep_content(sweep: Sweep) -> Page:
    """Return the page with the ranking, the main figure against each swept key, and the jobs that failed."""
    figure, shown = sweep.figure, sweep.shown_figures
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
    if (plotted := figure or next(iter(shown), None)) and any(plotted in job.figures for job in finished):
        keys = [key for key in sweep.swept if key not in sweep.seed_keys]
        text = "Each dot is a job." + (" Lines join the means over the seeds." if keys and sweep.seed_keys else "")
        sections += [Section(f"By {key}", text, _key_chart(sweep, key, plotted)) for key in keys or sweep.seed_keys]
    if len(sweep.objectives) > 1 and finished:
        first, second, *_ = sweep.objectives
        chart = panels([f"{label(second)}, against {label(first)}"], [260])
        _add_jobs(chart, finished, [job.figures.get(first) for job in finished], second)
        sections.append(Section("Objectives", "Each dot is a job.", chart.update_layout(hovermode="closest")))
    header, *rows = jobs_table(sweep, shown)
    linked = [[_link(job, sweep.folder), *row[1:]] for job, row in zip(sweep.ranked_jobs, rows, strict=True)]
    sections.append(Section("Jobs", f"{order} Each name leads to that job's results.", table=[header, *linked]))
    if not figure and finished:
        answers = [[job.name, job.headline] for job in finished]
        sections.append(Section("Answers", table=[["Job", "Answer"], *answers]))
    subject = f"{sweep.verb} · sweep of {', '.join(sweep.swept) or 'one job'}"
    return Page(subject, sweep.headline, tiles, sections, _warnings(sweep))


def _warnings(sweep: Sweep) -> list[str]:
    """Return the jobs' errors, the sweep's warnings and those of the jobs. Jobs with the same text share a line."""
    errors, warned = defaultdict(list), defaultdict(list)
    for job in sweep.jobs:
        if job.error is not None:
            errors[job.error].append(job.name)
        for text in job.warnings:
            warned[text].append(job.name)

    def who(names: Sequence[str]) -> str:
        return "every job" if len(names) == len(sweep.jobs) else listing(names, 3)

    return [
        *(f"{who(names)} failed: {text}" for text, names in errors.items()),
        *sweep.warnings,
        *(f"{who(names)}: {text}" for text, names in warned.items()),
    ]


def _link(job: SweptJob, folder: Path) -> str:
    """Return a job's name as a link to its report or its folder. A failed job has neither."""
    if job.error is not None:
        return job.name
    try:
        address = quote(os.fsencode(Path(os.path.relpath(job.out / (job.report or ""), folder)).as_posix()))
    except ValueError:  # it is on another drive
        return job.name
    return Markup('<a href="{}">{}</a>').format(address, job.name)


def _key_chart(sweep: Sweep, key: str, figure: str) -> go.Figure:
    """Plot a figure against a swept key. Lines join the settings that agree in all other keys."""
    chart = panels([label(figure, 80)], [240])
    jobs = [job for job in sweep.jobs if figure in job.figures]
    values = [job.keys[key] for job in jobs]
    is_numeric = all(isinstance(value, int | float) for value in values)
    order = sorted(set(values)) if is_numeric else list(dict.fromkeys(values))
    places = {value: value if is_numeric else label(str(value), 200) for value in order}
    _add_jobs(chart, jobs, [places[value] for value in values], figure)
    lines = _lines(sweep, key, figure)
    for (name, settings), color in zip(lines.items(), PALETTE, strict=False):
        means = {setting.keys[key]: setting.mean(figure) for setting in settings}
        present = [value for value in order if value in means]
        add_line(chart, 1, [places[value] for value in present], [means[value] for value in present], name, color)
    is_wide = is_numeric and len(order) > 2 and order[0] > 0 and order[-1] >= _WIDE * order[0]
    chart.update_xaxes(type="log" if is_wide else "linear" if is_numeric else "category", zeroline=False)
    return chart.update_yaxes(zeroline=False).update_layout(hovermode="closest", showlegend=len(lines) > 1)


def _lines(sweep: Sweep, key: str, figure: str) -> dict[str, list[Setting]]:
    """Return the settings that differ only in `key`, by the text of their other keys. Too many lines give none."""
    lines = defaultdict(list)
    for setting in sweep.settings:
        if key in setting.keys and setting.values(figure):
            others = overrides_text({other: value for other, value in setting.keys.items() if other != key})
            lines[label(others, 200) or "mean"].append(setting)
    joined = {name: settings for name, settings in sorted(lines.items()) if len(settings) > 1}
    return joined if len(joined) <= len(PALETTE) else {}


def _add_jobs(chart: go.Figure, jobs: Sequence[SweptJob], x: Sequence[Any], figure: str) -> None:
    chart.add_scatter(
        x=list(x),
        y=[job.figures.get(figure) for job in jobs],
        text=[label(job.name, 200) for job in jobs],
        mode="markers",
        marker={"color": GREY, "size": 8, "line": {"color": BLUE, "width": 1}},
        hovertemplate="%{text}<br>%{y:.6~g}<extra></extra>",
        showlegend=False,
    )


sweep_page = Renderer(_sweep_content)
