"""How far do coarse sampling, noise and skewed clocks falsify each load's carbon, and what does correction win back?

After Zhou et al., "Time-synchronized carbon flow metering scheme for electric power transmission, transformation, and
distribution networks".
"""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gridahead.display.page import Section, Tile
from gridahead.inputs.loading import open_case
from gridahead.report.credits import case_credit
from gridahead.report.networks import MOST_BUSES, carbon_sections, network_chart
from gridahead.results.base import json_numbers, tonnes
from gridahead.studies import Conclusions
from gridahead.studies.tables import table_of
from gridahead.verbs.dispatch import dispatch
from gridcore.analysis.carbon_flow import require_factors, source_factors, trace
from gridcore.analysis.flows import ac_flows
from gridcore.analysis.metering import read_at, reconciled, sampled
from gridcore.base.arrays import Floats
from gridcore.base.clock import duration_text, parse_day
from gridcore.base.settings import Count, Duration, Seed, Settings, Share, validated
from gridcore.errors import CaseError, SettingsError

_TEXTS = {
    "Sampling": (
        "The paper finds 0.02 % between 24 and 96 points a day, but its finer points are interpolated and hold "
        "nothing new."
    ),
    "Noise": (
        "Each reading errs by itself, so most of it averages out. The paper finds 0.001 to 0.02 % of the total. "
        "Reconciling moves the readings as little as it can until every bus and line balances."
    ),
    "Clock skew": (
        "Each meter has an offset of its own, which the paper never tries. Aligning knows the offsets, as time stamps "
        "from satellites would, and interpolates back. Skews below a step rest on straight lines between the true "
        "steps, which understates them."
    ),
}


class _Study(Settings):
    """The keys of `conf/study/carbon-flow-metering.yaml`."""

    case: Any
    day: Any
    days: Count
    intervals: tuple[Duration, ...]
    noises: tuple[Share, ...]
    skews: tuple[Duration, ...]
    repeats: Count
    solver: dict[str, Any]
    seed: Seed


def run(**keys: Any) -> Conclusions:
    """Trace the carbon of some planned days from their true flows, and again from each kind of faulty reading."""
    settings = validated(_Study, keys)
    case = open_case(settings.case)
    if case.network is None:
        raise CaseError("this study needs a case with a network")
    require_factors(case)
    if odd := [interval for interval in settings.intervals if not interval or interval % case.step]:
        raise SettingsError(
            f"intervals: {duration_text(odd[0])} is no multiple of the case's step, {duration_text(case.step)}"
        )
    first = parse_day(settings.day, case.timezone)
    days = (
        dispatch(case, day=first + dt.timedelta(count), forecast="perfect", solver=settings.solver)
        for count in range(settings.days)
    )
    table = pd.concat([day.table for day in days]).fillna(0.0)
    flows, factors, names = ac_flows(case, table), source_factors(case, table), list(case.devices)
    truth = trace(case, table, flows)
    network, loads = flows.network, truth.consumed
    random = np.random.default_rng(settings.seed)
    # A meter at each device, and at both ends of each line.
    true = np.hstack([table[names].to_numpy(), *flows.entering])
    at_buses = [
        network.incidence(case.injections.buses[: len(names)]).T,
        -network.incidence(network.starts).T,
        -network.incidence(network.ends).T,
    ]
    lines = sparse.eye_array(len(network.branches))
    balances = sparse.block_array([at_buses, [None, lines, lines]], format="csr")

    def errors(readings: Floats) -> Floats:
        """Return the relative errors of the total carbon, of the loads' carbon added up, and of the buses' balance."""
        powers, *ends = np.split(readings, [len(names), len(names) + len(network.branches)], axis=1)
        read = table.copy()
        read[names] = powers
        found = trace(case, read, flows._replace(entering=np.array(ends)), factors).drawn[loads.index].sum()
        residual = (
            np.abs((readings - true) @ balances.T)[:, : len(network.buses)].sum()
            / np.maximum(true[:, : len(names)], 0).sum()
        )
        return np.array([found.sum() - loads.sum(), (found - loads).abs().sum(), residual * loads.sum()]) / loads.sum()

    def mended(readings: Floats) -> Floats:
        # The lines' losses are taken as known from the network's model.
        return reconciled(readings, balances, true @ balances.T)

    def row(name: str, trials: list[Floats]) -> dict[str, Any]:
        total, by_load, residual = np.abs([errors(readings) for readings in trials]).mean(axis=0).tolist()
        return {"run": name, "total_error": total, "load_error": by_load, "residual": residual}

    groups = {
        "Sampling": [
            row(f"every {duration_text(interval)}", [sampled(true, interval // case.step)])
            for interval in settings.intervals
        ],
        "Noise": [],
        "Clock skew": [],
    }
    for noise in settings.noises:
        trials = [true * random.uniform(1 - noise, 1 + noise, true.shape) for _ in range(settings.repeats)]
        groups["Noise"] += [
            row(f"±{100 * noise:g} %", trials),
            row(f"±{100 * noise:g} %, reconciled", list(map(mended, trials))),
        ]
    for skew in settings.skews:
        name = f"±{duration_text(skew)}"
        offsets = random.uniform(-1, 1, (settings.repeats, true.shape[1])) * (skew / case.step)  # in steps
        trials = [read_at(true, offset) for offset in offsets]
        aligned = [read_at(readings, -offset) for readings, offset in zip(trials, offsets, strict=True)]
        groups["Clock skew"] += [
            row(name, trials),
            row(f"{name}, aligned", aligned),
            row(f"{name}, reconciled", list(map(mended, trials))),
        ]
    texts = _TEXTS | {"Sampling": f"The truth has steps of {duration_text(case.step)}. {_TEXTS['Sampling']}"}
    columns = {
        "total_error": "Error of the total|.4%",
        "load_error": "Of the loads, added up|.4%",
        "residual": "Buses' imbalance|.3%",
    }
    sections = [
        Section(title, texts[title], table=table_of(rows, columns, "Readings"))
        for title, rows in groups.items()
        if rows
    ]
    sections += carbon_sections(truth)
    if len(network.buses) <= MOST_BUSES:
        chart = network_chart(
            network,
            np.max(flows.closed, axis=0),
            flows.apparent.max(axis=0),
            case.power_unit[0] + "VA",
            truth.intensity.mean(),
        )
        sections.append(Section("Network", "Each bus's mean intensity, and each line's highest loading.", chart))
    rows = [entry for group in groups.values() for entry in group]
    tiles = [
        Tile(f"Clocks {entry['run']}", f"{entry['load_error']:.3%}", "error of the loads' carbon")
        for entry in groups["Clock skew"][-3:]
    ]
    worst = max(rows, key=lambda entry: entry["load_error"], default=None)
    headline = f"The loads draw {tonnes(loads.sum())}"
    if worst:
        headline += f", and readings {worst['run']} misplace {worst['load_error']:.2%} of it"
    return Conclusions(
        headline,
        rows,
        tiles,
        sections,
        {"carbon_by_device": json_numbers(loads), "emissions": float(truth.emitted.sum())},
        case_credit(case),
    )
