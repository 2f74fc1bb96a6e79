"""The result of `simulate`: a system's response to one event."""

from itertools import cycle
from typing import Any

import pandas as pd
import plotly.graph_objects as go
from pandas.plotting import PlotAccessor

from gridahead.display.charts import INK, PALETTE, add_line, label, panels
from gridcore.base.columns import Quantity, split_column

#: The title of the panel for the columns with each suffix. All other columns are frequencies.
_PANELS = {"power": "Change of power, kW", Quantity.SOC: "State of charge"}
_FREQUENCY = "Frequency, Hz, by seconds"


class Response(pd.DataFrame):
    """A table of frequencies in Hz, changes of power in kW and states of charge, indexed by seconds.

    It differs from any other DataFrame only in that `plot()` without arguments returns a Plotly figure. Tables that
    are derived from it are plain ones.
    """

    @property
    def plot(self) -> PlotAccessor:
        return _Plots(self)


class _Plots(PlotAccessor):
    """The plots of pandas, such as `plot(y="frequency")` and `plot.line()`, and ours for a call without arguments."""

    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__(table)
        self._table = table

    def __call__(self, *arguments: Any, **keys: Any) -> Any:
        return super().__call__(*arguments, **keys) if arguments or keys else _response_chart(self._table)


def _response_chart(table: pd.DataFrame) -> go.Figure:
    """Plot the frequencies above the powers and any states of charge. A unit has one colour in all panels."""
    groups: dict[str, list[str]] = {}
    for column in table:
        groups.setdefault(_PANELS.get(split_column(str(column))[1], _FREQUENCY), []).append(column)
    figure = panels(list(groups), [180] * len(groups))
    colors, palette = {"frequency": INK}, cycle(PALETTE)
    for row, (title, columns) in enumerate(groups.items(), start=1):
        for column in columns:
            name = str(column) if title == _FREQUENCY else split_column(column)[0]
            if name not in colors:
                colors[name] = next(palette)
            add_line(figure, row, table.index.to_numpy(), table[column], label(name), colors[name])
    # Four digits would round a frequency to 10 mHz.
    return figure.update_yaxes(hoverformat=".6~g")
