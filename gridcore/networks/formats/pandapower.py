"""A reader of networks that pandapower's `to_json` wrote.

They are read as plain JSON, because pandapower's own reader imports the modules that a file names.
"""

import cmath
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from gridcore.errors import CaseError, listing
from gridcore.networks.topology import Branch, Bus, Drawing

Row = Mapping[str, Any]

_MODELLED = {
    "bus",
    "line",
    "trafo",
    "impedance",
    "switch",
    "load",
    "sgen",
    "gen",
    "ext_grid",
    "shunt",
    "storage",
    "ward",
}
_NOT_ELEMENTS = ("res_", "_", "poly_cost", "pwl_cost", "measurement", "group", "loadcases", "substation", "protection")
_DESCRIPTIONS = ("geodata", "characteristic", "_table", "output_writer")


def read_pandapower(name: str, text: str) -> Drawing:
    """Return the network and the devices in the text of a JSON file. `name` is the file's name in messages."""
    try:
        net = json.loads(text)["_object"]
        net = json.loads(net) if isinstance(net, str) else net
        tables = {
            key: _rows(value)
            for key, value in net.items()
            if isinstance(value, dict) and value.get("_class") == "DataFrame" and not key.startswith("res_")
        }
        if not tables.get("bus"):
            raise KeyError("bus")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise CaseError(f"{name} is no network that pandapower's to_json wrote") from None
    reader = _Reader(tables, net.get("f_hz", 50))
    try:
        return reader.read()
    except KeyError as error:
        raise CaseError(f"{name}: {reader.element} has no {error.args[0]}") from None
    except (ValueError, TypeError, ArithmeticError):
        raise CaseError(f"{name}: {reader.element} has an impossible parameter") from None


def _rows(table: Row) -> dict[str, Row]:
    split = json.loads(table["_object"])
    # An empty cell is left out, so that it takes its default or is reported as missing.
    return {
        str(index): {
            key: cell for key, cell in zip(split["columns"], row, strict=True) if cell is not None and cell == cell
        }
        for index, row in zip(split["index"], split["data"], strict=True)
    }


def _bus(row: Row, key: str = "bus") -> str:
    return str(int(row[key]))


def _open_ended(near_shunt: complex, impedance: complex, far_shunt: complex) -> complex:
    """Return the admittance of a pi section whose far end is open."""
    return near_shunt + far_shunt / (1 + far_shunt * impedance)


class _Reader:
    """Converts pandapower's element tables, given by name and then by index, to a `Drawing`."""

    def __init__(self, tables: Mapping[str, Mapping[str, Row]], frequency: float) -> None:
        self._tables, self._frequency, self._drawing = tables, frequency, Drawing()
        self._idle: list[str] = []
        self._simplified: dict[str, list[str]] = {}
        #: The element that is being read, such as "line3", for names and error messages.
        self.element = ""

    def read(self) -> Drawing:
        drawing = self._drawing
        for index, bus in self._in_service("bus"):
            drawing.buses[index] = Bus(float(bus.get("min_vm_pu", 0)), float(bus.get("max_vm_pu", math.inf)))
        self._read_branches()
        self._read_demand()
        self._read_supply()
        for table in self._tables:
            if (
                table not in _MODELLED
                and not table.startswith(_NOT_ELEMENTS)
                and not any(w in table for w in _DESCRIPTIONS)
            ):
                drawing.unmodelled |= {
                    f"{table}{index}": f'an element of the table "{table}"' for index, _ in self._in_service(table)
                }
        if self._idle:
            drawing.notes.append(f"out of service or switched off: {listing(self._idle, 6)}")
        drawing.notes += [text.format(listing(names, 6)) for text, names in self._simplified.items()]
        return drawing

    def _in_service(self, table: str) -> Iterator[tuple[str, Row]]:
        """Yield the elements of a table that are in service."""
        for index, row in self._tables.get(table, {}).items():
            self.element = f"{table}{index}"
            if "bus" in row and _bus(row) not in self._tables["bus"]:
                raise KeyError(f"bus in the network: there is no bus {_bus(row)}")
            if row.get("in_service", True) and ("bus" not in row or _bus(row) in self._drawing.buses):
                yield index, row
            else:
                self._idle.append(self.element)

    def _simplify(self, text: str) -> None:
        """Record that the current element was simplified. `text` is the note, with {} for the elements' names."""
        self._simplified.setdefault(text, []).append(self.element)

    def _kv(self, bus: str) -> float:
        return float(self._tables["bus"][bus]["vn_kv"])

    def _read_branches(self) -> None:
        drawing, opened = self._drawing, set()
        for index, switch in self._in_service("switch"):
            bus, other = _bus(switch), _bus(switch, "element")
            if not switch["closed"]:
                opened.add((switch["et"], other, bus))
            elif switch["et"] == "b" and other in drawing.buses and switch.get("z_ohm"):
                # pandapower's default for the ratio of a switch's resistance to its reactance is 2.
                ohms = switch["z_ohm"] * (2 + 1j) / math.sqrt(5)
                drawing.branches.append(Branch(f"switch{index}", bus, other, ohms / self._kv(bus) ** 2))
            elif switch["et"] == "b" and other in drawing.buses:
                drawing.joints.append((bus, other))
        for table, code, build in (
            ("line", "l", self._line),
            ("trafo", "t", self._trafo),
            ("impedance", "", self._impedance),
        ):
            for index, row in self._in_service(table):
                branch = build(row)
                branch = replace(branch, max_power=branch.max_power * row.get("max_loading_percent", 100) / 100)
                at_start, at_end = (
                    bus in drawing.buses and (code, index, bus) not in opened for bus in (branch.start, branch.end)
                )
                if at_start and at_end:
                    drawing.branches.append(branch)
                    continue
                self._idle.append(self.element)
                # A cable that is open at one end still draws its charging current at the other.
                if at_start:
                    bus = branch.start
                    drawn = _open_ended(branch.start_shunt, branch.impedance, branch.end_shunt) / abs(branch.ratio) ** 2
                else:
                    bus = branch.end
                    drawn = _open_ended(branch.end_shunt, branch.impedance, branch.start_shunt) if at_end else 0j
                if at_start or at_end:
                    drawing.buses[bus].shunt += drawn
                if branch.start in drawing.buses and branch.end in drawing.buses:
                    drawing.ties.append(branch)
                    drawing.tie_shunts.append((bus, drawn))
        for index, row in self._tables.get("line", {}).items():
            if not row.get("in_service", True) and {_bus(row, "from_bus"), _bus(row, "to_bus")} <= drawing.buses.keys():
                self.element = f"line{index}"
                drawing.ties.append(self._line(row))

    def _line(self, line: Row) -> Branch:
        start, length, count = _bus(line, "from_bus"), line["length_km"], line.get("parallel", 1)
        kv = self._kv(start)
        ohms = complex(line["r_ohm_per_km"], line["x_ohm_per_km"]) * length / count
        siemens = complex(
            1e-6 * line.get("g_us_per_km", 0), 2e-9 * math.pi * self._frequency * line.get("c_nf_per_km", 0)
        )
        half = siemens * length * count * kv**2 / 2
        rating = math.sqrt(3) * kv * (line.get("max_i_ka") or math.inf) * line.get("df", 1) * count
        end = _bus(line, "to_bus")
        return Branch(self.element, start, end, ohms / kv**2, max_power=rating, start_shunt=half, end_shunt=half)

    def _trafo(self, trafo: Row) -> Branch:
        start, end = _bus(trafo, "hv_bus"), _bus(trafo, "lv_bus")
        count = trafo.get("parallel", 1)
        size = trafo["sn_mva"]
        sides = {"hv": complex(trafo["vn_hv_kv"] / self._kv(start)), "lv": complex(trafo["vn_lv_kv"] / self._kv(end))}
        for tap in ("tap", "tap2"):
            if steps := trafo.get(f"{tap}_pos", 0) - trafo.get(f"{tap}_neutral", trafo.get(f"{tap}_pos", 0)):
                sides[trafo.get(f"{tap}_side", "hv")] *= self._tap_factor(trafo, tap, steps)
        if trafo.get("tap_dependency_table") or trafo.get("tap_dependent_impedance"):
            self._drawing.unmodelled[self.element] = "a table of ratios or impedances by tap position"
        ratio = sides["hv"] / sides["lv"] * cmath.rect(1, math.radians(trafo.get("shift_degree", 0)))
        referred = abs(sides["lv"]) ** 2 / count
        total, real = trafo["vk_percent"] / 100, trafo["vkr_percent"] / 100
        series = complex(real, math.copysign(math.sqrt(total**2 - real**2), total)) / size * referred
        iron = trafo.get("pfe_kw", 0) / 1e3
        core = complex(iron, -math.sqrt(max((trafo.get("i0_percent", 0) / 100 * size) ** 2 - iron**2, 0))) / referred
        # The T section, with the core between the two windings, as a pi section.
        high = complex(
            series.real * trafo.get("leakage_resistance_ratio_hv", 0.5),
            series.imag * trafo.get("leakage_reactance_ratio_hv", 0.5),
        )
        across = series + high * (series - high) * core
        return Branch(
            name=self.element,
            start=start,
            end=end,
            impedance=across,
            max_power=size * count * trafo.get("df", 1),
            ratio=ratio,
            start_shunt=(series - high) * core / across,
            end_shunt=high * core / across,
        )

    def _tap_factor(self, trafo: Row, tap: str, steps: float) -> complex:
        """Return the complex factor on a winding's voltage when its tap is `steps` from the neutral position."""
        share = steps * trafo.get(f"{tap}_step_percent", 0) / 100
        angle = math.radians(trafo.get(f"{tap}_step_degree", 0))
        kind = trafo.get(f"{tap}_changer_type")
        if kind is None and "tap_dependency_table" not in trafo:  # before pandapower 3, taps had no types
            kind = "Ideal" if trafo.get(f"{tap}_phase_shifter") else "Ratio"
        if kind is None:
            self._simplify("the tap position of {} is not applied, as in pandapower, since it has no tap_changer_type")
            return 1
        if kind == "Ideal":
            return cmath.rect(1, steps * angle or 2 * math.asin(share / 2))
        return 1 + cmath.rect(share, angle)

    def _impedance(self, row: Row) -> Branch:
        if (row["rft_pu"], row["xft_pu"]) != (row["rtf_pu"], row["xtf_pu"]):
            self._drawing.unmodelled[self.element] = "an impedance that differs by direction"
        size = row["sn_mva"]
        return Branch(
            name=self.element,
            start=_bus(row, "from_bus"),
            end=_bus(row, "to_bus"),
            impedance=complex(row["rft_pu"], row["xft_pu"]) / size,
            start_shunt=complex(row.get("gf_pu", 0), row.get("bf_pu", 0)) * size,
            end_shunt=complex(row.get("gt_pu", 0), row.get("bt_pu", 0)) * size,
        )

    def _read_demand(self) -> None:
        drawing = self._drawing
        for _, load in self._in_service("load"):
            drawing.add_load(
                self.element, _bus(load), complex(load["p_mw"], load.get("q_mvar", 0)) * load.get("scaling", 1)
            )
            if any(value for key, value in load.items() if key.startswith("const_")):
                self._simplify("{} became constant power, whatever the voltage")
        for _, ward in self._in_service("ward"):
            drawing.add_load(self.element, _bus(ward), complex(ward["ps_mw"], ward["qs_mvar"]))
            drawing.buses[_bus(ward)].shunt += complex(ward["pz_mw"], -ward["qz_mvar"])
        for _, shunt in self._in_service("shunt"):
            kv = self._kv(_bus(shunt))
            size = shunt.get("step", 1) * (kv / shunt.get("vn_kv", kv)) ** 2
            drawing.buses[_bus(shunt)].shunt += complex(shunt.get("p_mw", 0), -shunt["q_mvar"]) * size
            if shunt.get("step_dependency_table"):
                drawing.unmodelled[self.element] = "a table of powers by step"

    def _read_supply(self) -> None:
        drawing = self._drawing
        costs = {
            f"{row.get('et')}{int(row.get('element', -1))}": row for row in self._tables.get("poly_cost", {}).values()
        }
        pieces = {
            f"{row.get('et')}{int(row.get('element', -1))}": row for row in self._tables.get("pwl_cost", {}).values()
        }

        def add_generator(row: Row, highest: float) -> None:
            lowest = max(row.get("min_p_mw", 0), 0)
            drawing.devices[self.element] = keys = {
                "type": "generator",
                "bus": _bus(row),
                "min_power": lowest,
                "max_power": highest,
            }
            if cost := costs.get(self.element):
                square, linear, constant = (
                    cost.get(key, 0) for key in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")
                )
                if square >= 0 and constant >= 0:
                    keys |= {"quadratic_cost": square, "energy_cost": linear, "running_cost": constant}
                else:
                    keys["energy_cost"] = linear + (square * (lowest + highest) if square else 0)
                    self._simplify("the cost curves of {} became their mean slopes")
            elif points := pieces.get(self.element, {}).get("points"):
                keys["energy_cost"] = sum((b - a) * price for a, b, price in points) / sum(b - a for a, b, _ in points)
                self._simplify("the cost curves of {} became their mean slopes")

        feeds: dict[str, Any] = {}
        for table in ("ext_grid", "gen"):
            for _, unit in self._in_service(table):
                is_slack = table == "ext_grid" or (unit.get("slack") and not drawing.slack)
                first = unit.get("vm_pu"), unit.get("va_degree", 0)
                if is_slack and feeds.setdefault("first", first) != first:
                    drawing.unmodelled[self.element] = "a second connection to the grid, at another voltage or angle"
                    continue
                if is_slack:
                    drawing.add_substation(_bus(unit))
                drawing.buses[_bus(unit)].held_voltage = float(unit["vm_pu"])
                highest = unit.get("max_p_mw", math.inf if is_slack else unit.get("p_mw", 0) * unit.get("scaling", 1))
                if highest < 0 or (unit.get("min_p_mw", 0) < 0 and not is_slack):
                    drawing.unmodelled[self.element] = "a generator that can also consume"
                elif highest > 0 and (table == "gen" or self.element in costs | pieces):
                    add_generator(unit, highest)
        for _, unit in self._in_service("sgen"):
            drawing.buses[_bus(unit)].reactive += unit.get("q_mvar", 0) * unit.get("scaling", 1)
            if unit.get("controllable") and self.element in costs | pieces:
                add_generator(unit, unit.get("max_p_mw", unit["p_mw"]))
            else:
                drawing.devices[self.element] = {
                    "type": "renewable",
                    "bus": _bus(unit),
                    "power": unit["p_mw"] * unit.get("scaling", 1),
                }
        for _, store in self._in_service("storage"):
            drawing.buses[_bus(store)].reactive -= store.get("q_mvar", 0) * store.get("scaling", 1)
            drawing.devices[self.element] = {
                "type": "storage",
                "bus": _bus(store),
                "capacity": store["max_e_mwh"],
                "max_power": abs(store.get("max_p_mw") or store.get("sn_mva") or store["p_mw"]),
                "min_soc": store.get("min_e_mwh", 0) / store["max_e_mwh"],
                "start_soc": store.get("soc_percent", 50) / 100,
            }
