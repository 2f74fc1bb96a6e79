import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import gridahead
from gridcore.dynamics import draw_events, load_system, simulate
from gridcore.errors import CaseError

DIESEL = {"type": "generator", "bus": 1, "kp": 1000 / 3, "governor": "80ms", "turbine": "400ms"}


def one_bus(units, step="10ms", inertia=4167.5, damping=15, **keys):
    return {"step": step, "buses": {1: {"inertia": inertia, "damping": damping}}, "units": units, **keys}


def events(system, count, seconds, **values):
    return draw_events(system, count, np.random.default_rng(0), seconds).having(times=0.0, **values)


def growth(frequency):
    """Return the swing in the last quarter over that in the second."""
    _, early, _, late = np.array_split(frequency, 4, axis=1)
    return np.ptp(late, axis=1) / np.ptp(early, axis=1)


def test_droop_gives_the_closed_forms():
    drop = gridahead.simulate(one_bus({"diesel": DIESEL}), [{"size": 10}], duration="20s")["frequency"] - 50
    assert drop[0.01] / 0.01 == pytest.approx(-10 * 50 / (2 * 4167.5), rel=1e-3)
    assert (drop.min(), drop.idxmin()) == (pytest.approx(-0.0373, abs=1e-4), pytest.approx(1.11, abs=0.011))
    assert drop.iloc[-1] == pytest.approx(-10 / (15 + 1000 / 3), rel=1e-4)


def test_integral_control_restores_the_frequency_and_loses_stability_where_theory_says():
    secondary = {"units": ["diesel"], "bus": 1, "period": "10ms"}
    system, gains = load_system(one_bus({"diesel": DIESEL}, secondary=secondary)), np.array([[200], [635], [670]])
    trace = simulate(
        system, events(system, 3, 60, sizes=10.0), control=lambda run: run.setpoints - gains * run.samples * 0.01
    )
    assert (trace.mean_frequency[0, -1], trace.powers[0, -1, 0]) == pytest.approx((0, 10), abs=1e-4)
    assert (growth(trace.mean_frequency[1:]) > 1).tolist() == [False, True]  # on either side of 653


def test_the_delay_margin_is_the_phase_margin_over_the_crossover():
    def loop(omega):
        return 8000 / ((800j * omega + 100) * (0.05j * omega + 1))

    crossover = brentq(lambda omega: abs(loop(omega)) - 1, 1, 100)
    margin = (np.pi + np.angle(loop(crossover))) / crossover - 0.0025  # holding a command adds half a step
    system = load_system(one_bus({"pv": {"type": "pv", "bus": 1, "kp": 8000, "lag": "50ms"}}, "5ms", 20000, 100))
    trace = simulate(system, events(system, 2, 12, sizes=10.0, delays=margin * np.array([[0.99], [1.01]])))
    assert (growth(trace.mean_frequency) > 1).tolist() == [False, True]


def test_two_buses_with_limits_and_dead_bands_agree_with_solve_ivp():
    pv = {"type": "pv", "bus": 2, "kp": 400, "filter": "20ms", "lag": "50ms", "up": 12, "dead_band": 0.01}
    system = one_bus({"diesel": DIESEL | {"dead_band": 0.02}, "pv": pv}, "1ms")
    system["buses"][2] = {"inertia": 1000, "damping": 5}
    system["lines"] = [{"from": 2, "to": 1, "stiffness": 500, "damping": 20}]
    ours = gridahead.simulate(system, [{"size": 30, "bus": 2}], duration="4s", pv_share=0.5)

    def beyond(value, band):
        return np.sign(value) * max(abs(value) - band, 0)

    def slopes(_, x):
        first, second, angle, valve, diesel, filtered, sun = x
        flow = 500 * angle + 20 * (first - second)
        return [
            (diesel - flow - 15 * first) / (2 * 4167.5 / 50),
            (sun + flow - 30 - 5 * second) / (2 * 1000 / 50),
            2 * np.pi * (first - second),
            (-1000 / 3 * beyond(first, 0.02) - valve) / 0.08,
            (valve - diesel) / 0.4,
            (min(-200 * beyond(second, 0.01), 6) - filtered) / 0.02,
            (filtered - sun) / 0.05,
        ]

    theirs = solve_ivp(slopes, (0, 4), np.zeros(7), t_eval=ours.index, rtol=1e-8, atol=1e-10).y
    assert ours[["frequency.1", "frequency.2"]].to_numpy() - 50 == pytest.approx(theirs[:2].T, abs=2e-4)
    assert ours[["diesel.power", "pv.power"]].to_numpy() == pytest.approx(theirs[[4, 6]].T, abs=0.06)
    assert ours["pv.power"].max() == pytest.approx(6)


def test_a_store_keeps_its_ramp_and_gives_the_energy_that_it_has():
    store = {"type": "storage", "bus": 1, "kp": 5000, "ki": 5000, "lag": "100ms", "capacity": 0.04, "efficiency": 0.9}
    table = gridahead.simulate(one_bus({"diesel": DIESEL, "store": store | {"ramp_per_second": 40}}), [{"size": 20}])
    assert np.trapezoid(table["store.power"], table.index) / 3600 == pytest.approx(0.02 * 0.9, rel=1e-3)
    assert 0 <= table["store.soc"].min() < 1e-3
    assert table["store.power"].diff().max() == pytest.approx(40 * 0.01, rel=0.02)


def test_a_channel_delays_drops_and_adds_noise_as_stated():
    channel = {"delay": "45ms", "jitter": "8ms", "dropout": 0.2, "noise": 0.002}
    system = load_system(
        one_bus({"pv": {"type": "pv", "bus": 1, "kp": 1e-9, "lag": "50ms", "channel": channel}}, damping=0)
    )
    trace = simulate(system, events(system, 200, 2, sizes=166.7))
    samples, ages = trace.samples[:, 20:, 0], trace.ages[:, 20:, 0]
    is_new = np.diff(samples, prepend=np.nan) != 0
    assert is_new.mean() == pytest.approx(0.8, abs=0.01)
    assert np.quantile(ages[:, 1:][is_new[:, 1:]], [0, 1]) == pytest.approx([0.045, 0.053], abs=1e-5)
    noise = samples - (trace.true[:, 20:, 0] + ages)  # the frequency falls by 1 Hz a second
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.002), abs=5e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"units": {"a": DIESEL | {"bus": 2}}}, 'units.a.bus: there is no bus "2"'),
        ({"units": {"a": DIESEL | {"turbin": "1s"}}}, 'units.a: unknown key "turbin"; did you mean "turbine"'),
        ({"units": {"a": DIESEL | {"turbine": 0.4}}}, "turbine: .* is not a duration"),
        ({"buses": {1: {"inertia": 1}, 2: {"inertia": 1}}}, 'no line joins bus "2"'),
        ({"secondary": {"units": ["diesel"], "bus": 1, "period": "15ms"}}, "multiple of the step, 10ms"),
    ],
)
def test_an_impossible_system_is_refused(change, message):
    with pytest.raises(CaseError, match=message):
        load_system(one_bus({"diesel": DIESEL}) | change)
