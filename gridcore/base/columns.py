"""The names of a schedule's columns: `battery` is a device's power, and `battery.soc` another of its quantities."""

from enum import StrEnum


class Quantity(StrEnum):
    """What a column holds besides a power. docs/glossary.md gives each one's unit."""

    BILL = "bill"
    CURTAILED = "curtailed"
    CUT = "cut"
    DELIVERED = "delivered"
    EMITTED = "emitted"
    EXPORT = "export"
    HEAT_SOLD = "heat_sold"
    ON = "on"
    OWED = "owed"
    POSITION = "position"
    PRICE = "price"
    RATIO = "ratio"
    REACTIVE = "reactive"
    RESPONSE = "response"
    SHED = "shed"
    SOC = "soc"
    STEP = "step"
    TRADED = "traded"
    VOLUME = "volume"

    def of(self, device: str) -> str:
        """Return the column with this quantity of a device, such as `battery.soc`."""
        return column_name(device, self)

    def is_in(self, column: str) -> bool:
        """Return whether a column holds this quantity, of whichever device."""
        return split_column(column)[1] == self


def column_name(device: str, suffix: str = "") -> str:
    """Return a device's column for a quantity or a carrier. Without either, it is that of its electric power."""
    return f"{device}.{suffix}" if suffix else device


def split_column(column: str) -> tuple[str, str]:
    """Return a column's device and its suffix, which is empty for the electric power. No device's name has a dot."""
    device, _, suffix = column.partition(".")
    return device, suffix
