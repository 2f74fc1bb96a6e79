"""Heat, gas and other carriers in the program: their supplies and vents, and the devices that couple them."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.devices import Compressor, Converter, Coupler, Pipe, SourceOrSink, Supply, Vent
from optimization.formulation.devices.emissions import emitted_by
from optimization.formulation.devices.generator import add_unit
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model
from optimization.formulation.products import product
from optimization.formulation.window import DRAW, FEED


@formulation(Supply, Vent)
def add_source_or_sink(model: Model, name: str, device: SourceOrSink) -> Terminal:
    """Model a supply that buys a carrier, or a vent that sells or wastes it, up to its limit and at its price."""
    supplies = device.direction > 0
    side = FEED if supplies else DRAW
    amount = model.variable(0, model.power(lambda w: w.power_bounds[name][side]))
    model.pay_energy(model.price(lambda w: w[name]["buy_price"] if supplies else -w[name]["sell_price"]), amount)
    model.avoid(amount)
    emitted = emitted_by(model, name, amount) if "emission_factor" in device.signals else 0.0
    spare: Any = 0.0
    if model.shape.reserved:
        spare = model.power(lambda w: w.power_bounds[name][FEED]) - amount if supplies else amount
    return Terminal(device.direction * amount, spare=spare, emitted=emitted)


@formulation(Converter, Pipe, Compressor)
def add_coupler(model: Model, name: str, unit: Coupler) -> Terminal:
    """Model a converter, a pipe or a compressor: a unit whose input is a piecewise linear function of its output.

    If it has an operating region, the output and what is extracted beside it stay within that polygon while it is on.
    """
    terminal = add_unit(model, name, unit)
    output, on = terminal.power, terminal.switches["on"]
    outputs, inputs = unit.curve
    drawn = _at_efficiency(model, name, unit, output * (inputs[1] / outputs[1]))
    if len(outputs) > 2:
        points = np.array([unit.min_power, *outputs[outputs > unit.min_power]])
        needs = unit.input_at(points)[0] / model.base_power
        sizes = np.diff(points) / model.base_power
        slopes = np.diff(needs) / sizes
        fills = model.in_order(on, is_pressing=(np.diff(slopes) < 0).tolist()) if len(sizes) else []
        model.require(output == points[0] / model.base_power * on + sum(map(cp.multiply, sizes, fills)))
        drawn = model.variable()
        model.require(drawn == needs[0] * on + sum(map(cp.multiply, np.diff(needs), fills)))
    extracted: Any = 0.0
    if polygon := unit.polygon:
        extracted = model.variable()
        limits = polygon.limits[:, None] / model.base_power @ on[None]
        model.require(polygon.sides @ cp.vstack([output, extracted]) <= limits)
    terminal = replace(terminal, flows=unit.flows(output, drawn, extracted))
    if not model.shape.reserved:
        return terminal
    spare_extracted: Any = 0.0
    if polygon:
        spare_extracted = model.variable(0)
        model.require(polygon.sides @ cp.vstack([output + terminal.spare, extracted + spare_extracted]) <= limits)
    # On a part-load curve, the reserve is taken to need the most input, and to bring the least by-products.
    rises = np.diff(inputs) / np.diff(outputs)
    least, most = (
        unit.flows(terminal.spare, _at_efficiency(model, name, unit, rise * terminal.spare), spare_extracted)
        for rise in (min(rises), max(rises))
    )
    return replace(terminal, spare_flows=least | {unit.inlet: most[unit.inlet]})


def _at_efficiency(model: Model, name: str, unit: Coupler, on_the_curve: Any) -> Any:
    """Return the input that a coupler takes at each step's efficiency, given the input that its curve has."""
    if "efficiency" not in unit.signals:
        return on_the_curve
    drawn = model.variable()  # other parameters multiply it later, and CVXPY cannot compile a product of two
    model.require(drawn == product(model.data(lambda w: unit.input_factor(w[name])), on_the_curve))
    return drawn
