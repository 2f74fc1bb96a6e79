"""In frequency support by PV plants, does an LSTM compensate a measurement delay better than its rivals?

CE, the compensation error, is the integral of the absolute error of the frequency that the plants act on, in Hz s.
After Shen et al. (2023), doi:10.3389/fenrg.2023.1271738.
"""

import logging
from collections.abc import Mapping
from itertools import cycle
from typing import Annotated, Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch
from pydantic import Field

from forecasting.delay.compensator import Compensator
from forecasting.delay.network import LAGS, DelayNetwork
from forecasting.delay.settings import TRAINER_DEFAULTS, DelaySettings
from forecasting.delay.training import in_the_loop, train_on_events, validation_events
from forecasting.training.loop import trainer_options
from gridahead.display.charts import GREY, PALETTE, add_line, label, panels
from gridahead.display.page import Section, Tile
from gridahead.report.dynamics import figure_table
from gridahead.results.base import json_numbers
from gridahead.studies import Conclusions
from gridahead.training.compensator import SETTLING_BAND, loop_figures
from gridcore.base.clock import HOUR
from gridcore.base.settings import Count, Duration, NonNegative, Number, Seed, Settings, validated
from gridcore.dynamics import Events, System, Trace, draw_events, held_out, load_system
from gridcore.errors import SettingsError

#: The CE of the paper's LSTM over that of its RNN, at both plants in its two cases.
_PAPER_RATIOS = (0.0625 / 0.4857, 0.0884 / 0.5094, 0.1660 / 1.0737, 0.1515 / 1.3787)
#: A loop is stable if it ends up swinging by less than this, in Hz.
_SWING = 0.02
#: In quiet operation the load wanders by this share of the largest step.
_QUIET_WANDER = 0.005

log = logging.getLogger("gridahead")


class _Case(Settings):
    """One of the paper's test cases: a load step of `size`, at a PV share and with given delays."""

    pv_share: NonNegative
    delays: Annotated[tuple[Duration, ...], Field(min_length=1)]
    size: Number


class _Stability(Settings):
    """The delays to try, from 0 to `longest` in steps of `every`, and how long each is simulated."""

    longest: Duration
    every: Duration
    duration: Duration


class _Study(Settings):
    """The keys of `conf/study/delay-compensation.yaml`."""

    system: Any
    seed: Seed
    events: Annotated[Count, Field(ge=2)]
    model: DelaySettings
    trainer: dict[str, Any]
    cases: dict[str, _Case]
    stability: _Stability


def run(**keys: Any) -> Conclusions:
    """Train the compensators, and run each of them in closed loop on the same unseen events."""
    settings = validated(_Study, keys)
    system, options = load_system(settings.system), trainer_options(settings.trainer, TRAINER_DEFAULTS)
    if not 0 * HOUR < settings.stability.every <= settings.stability.longest < settings.stability.duration:
        raise SettingsError("stability: every, longest and duration must be above 0, and rise in that order")
    trained = {}
    for cell in ("linear", "rnn", "lstm"):
        log.info("training the %s compensator", cell)
        trained[cell] = train_on_events(
            system, settings.model.model_copy(update={"cell": cell}), options, settings.seed
        )[0]
    rivals = {"none": None, "extrapolation": _extrapolation(system, trained["linear"]), **trained}

    random = held_out("test")
    events = draw_events(system, settings.events, random)
    delays, half = events.delays.copy(), settings.events // 2
    # In the second half of the events, the channels' delays are unequal.
    delays[half:] = np.column_stack([random.permutation(channel) for channel in delays[half:].T])
    events = events.having(delays=delays)
    cases = {name: _case_events(system, case, random) for name, case in settings.cases.items()}
    figures, traces = {}, {}
    for name, compensator in rivals.items():
        log.info("running %s", name)
        trace = in_the_loop(system, events, compensator)
        traces[name] = {case: in_the_loop(system, case_events, compensator) for case, case_events in cases.items()}
        figures[name] = {
            **loop_figures(trace, events.times[:, 0]),
            "stable_delay_ms": 1e3 * _stable_delay(system, compensator, settings.stability),
            "quiet_mhz": 1e3 * _quiet_deviation(system, compensator),
            "ce_unequal_delays": trace.compensation_error[half:].mean(),
            **{f"ce_{case}": case_trace.compensation_error.mean() for case, case_trace in traces[name].items()},
        }
    return _conclusions(pd.DataFrame(figures).T, traces, settings)


def _extrapolation(system: System, like: Compensator) -> Compensator:
    """Return the linear extrapolation from the last sample and an earlier one, with the lag that validates best."""
    candidates, events = [], validation_events(system)
    for lag in range(len(LAGS)):
        with torch.random.fork_rng(devices=[]):
            network = DelayNetwork(like.settings, has_context=False).requires_grad_(False)
        network.get_parameter("head.2.bias")[lag] = 1
        candidates.append(Compensator(like.layout, like.settings, network))
    return min(candidates, key=lambda candidate: in_the_loop(system, events, candidate).compensation_error.mean())


def _case_events(system: System, case: _Case, random: np.random.Generator) -> Events:
    """Return a test case's load step at each bus in turn."""
    count = len(system.buses)
    delays = np.resize([delay.total_seconds() for delay in case.delays], len(system.channels))
    everywhere = np.arange(count)[:, None]
    return draw_events(system, count, random).having(
        sizes=case.size, pv_share=case.pv_share, delays=delays, buses=everywhere
    )


def _stable_delay(system: System, compensator: Compensator | None, grid: _Stability) -> float:
    """Return the delay in seconds up to which the loop is stable.

    The test is half the largest load step, at the highest PV share and at each of two buses.
    """
    delays = grid.every.total_seconds() * np.arange(grid.longest // grid.every + 1)
    events = draw_events(system, 2 * len(delays), np.random.default_rng([0, 0, 4]), grid.duration.total_seconds())
    size = max(system.events.size, key=abs) / 2
    buses = np.tile([0, len(system.buses) // 2], len(delays))[:, None]
    events = events.having(
        sizes=size, pv_share=system.events.pv_share[1], delays=delays.repeat(2)[:, None], buses=buses, wander=0.0
    )
    end = in_the_loop(system, events, compensator).mean_frequency[:, -events.steps // 4 :]
    ramp = np.linspace(end[:, 0], end[:, -1], end.shape[1], axis=1)
    is_stable = (np.ptp(end - ramp, axis=1) < _SWING).reshape(-1, 2).all(axis=1)
    return float(delays[max(np.append(is_stable, False).argmin() - 1, 0)])


def _quiet_deviation(system: System, compensator: Compensator | None) -> float:
    """Return the mean absolute deviation in Hz under a wandering load, at a PV share at which the loop is stable."""
    wander = _QUIET_WANDER * max(map(abs, system.events.size))
    quiet = system.model_copy(update={"events": system.events.model_copy(update={"wander": wander})})
    events = draw_events(quiet, 20, np.random.default_rng([0, 0, 5]))
    events = events.having(sizes=0.0, pv_share=0.4 * system.events.pv_share[1])
    return float(np.abs(in_the_loop(system, events, compensator).mean_frequency).mean())


def _conclusions(rows: pd.DataFrame, traces: Mapping[str, Mapping[str, Trace]], settings: _Study) -> Conclusions:
    share = 100 * rows.loc["lstm"] / rows.clip(lower=1e-30)
    best, delays = rows["ce"].idxmin(), rows["stable_delay_ms"]
    paper = f"the paper: {100 * min(_PAPER_RATIOS):.0f} to {100 * max(_PAPER_RATIOS):.0f} %"
    tiles = [
        Tile(
            "CE against none",
            f"{share.loc['none', 'ce']:.1f} %",
            f"by the median event: {share.loc['none', 'median_ce']:.0f} %",
        ),
        Tile("Against the RNN", f"{share.loc['rnn', 'ce']:.0f} %", paper),
        Tile("Against the linear predictor", f"{share.loc['linear', 'ce']:.0f} %"),
        Tile("Largest stable delay", f"{delays['lstm']:.0f} ms", f"{delays['none']:.0f} ms without compensation"),
    ]
    verdict = "the lowest of all" if best == "lstm" else f"but {best} has the lowest"
    headline = f"In closed loop the LSTM's CE is {share.loc['none', 'ce']:.1f} % of the uncompensated one, {verdict}"
    text = (
        f"Means over {settings.events} unseen events, with noise, jitter and dropouts. CE is the integral of "
        f"the absolute error in Hz s, the nadir is in Hz, and settling is to within {SETTLING_BAND} Hz. Events in "
        "which the uncompensated loop swings up dominate its mean. All compensators have the same gate, and the three "
        "trained ones the same inputs and closed-loop training. The stable delay is at the highest PV share."
    )
    by_case = rows.filter(like="ce_").rename(columns=lambda key: key.removeprefix("ce_").replace("_", " "))
    sections = [
        Section("Compensators", text, table=figure_table(rows.drop(columns=rows.filter(like="ce_").columns))),
        Section("CE by case", "The paper's cases are the mean over all buses.", table=figure_table(by_case)),
        *(
            Section(f"The {case} case", figure=_chart({name: run_traces[case] for name, run_traces in traces.items()}))
            for case in settings.cases
        ),
    ]
    records = [{"run": name, **json_numbers(row)} for name, row in rows.iterrows()]
    return Conclusions(headline, records, tiles, sections, {"paper_ce_against_rnn": list(_PAPER_RATIOS)})


def _chart(traces: Mapping[str, Trace]) -> go.Figure:
    figure = panels(["Hz from nominal, by seconds", "Error of what the first plant acts on, Hz"], [220, 160])
    for (name, trace), color in zip(traces.items(), cycle((GREY, *PALETTE[3::-1])), strict=False):
        seconds = (trace.step_s * np.arange(trace.true.shape[1])).round(4).tolist()
        for row, curve in enumerate((trace.mean_frequency[0], (trace.used - trace.true)[0, :, 0]), start=1):
            add_line(figure, row, seconds, curve, label(name), color, line={"width": 1.3})
    return figure
