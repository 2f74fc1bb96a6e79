import datetime as dt
import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gridahead
from gridcore.base.units import unit_in_name
from gridcore.errors import DataError

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def reading(content, name="file.csv", **keys):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return gridahead.inspect(tmp_path / name, **keys).series

    return reading


def check(series, start, step, **columns):
    assert (series.start, series.step) == (pd.Timestamp(start), pd.Timedelta(step))
    assert list(series.frame) == list(columns)
    for name, values in columns.items():
        np.testing.assert_allclose(series.frame[name], values)


def rows(stamps, values=None, header="time,load", separator=","):
    return (
        "\n".join([header, *(f"{s}{separator}{v}" for s, v in zip(stamps, values or range(1, 999), strict=False))])
        + "\n"
    )


@pytest.mark.parametrize(
    "stamps",
    [
        "2025-01-15T23:00|2025-01-16T00:00|2025-01-16T01:00",
        "2025-01-15 23:00:00.000Z|2025-01-16 00:00:00.000Z|2025-01-16 01:00:00.000Z",
        "2025-01-15 18:00-05:00|2025-01-15 19:00-05:00|2025-01-15 20:00-05:00",
        "2025-01-16 04:30 +0530|2025-01-16 05:30 +0530|2025-01-16 06:30 +0530",
        "2025-01-16 00:00 CET|2025-01-16 01:00 CET|2025-01-16 02:00 CET",
        "2025-01-15T23|2025-01-16T00|2025-01-16T01",
        "15.01.2025 23:00 Uhr|16.01.2025 00:00 Uhr|16.01.2025 01:00 Uhr",
        "15.1.25 23.00|16.1.25 0.00|16.1.25 1.00",
        "1/15/2025 11:00 PM|1/16/2025 12:00 AM|1/16/2025 1:00 AM",
        "15/01/2025 11pm|16/01/2025 12am|16/01/2025 1am",
        "Wed 15 Jan 2025 23:00|Thu 16 Jan 2025 00:00|Thu 16 Jan 2025 01:00",
        '"January 15, 2025 11:00 PM"|"January 16, 2025 12:00 AM"|"January 16, 2025 1:00 AM"',
        "15-JAN-25 23:00|16-JAN-25 00:00|16-JAN-25 01:00",
        "15 janv. 2025 23h00|16 janv. 2025 00h00|16 janv. 2025 01h00",
        "2025年1月15日 23:00|2025年1月16日 0:00|2025年1月16日 1:00",
        "2025-01-15 23:00|2025-01-16|2025-01-16 01:00",
        "20250115:2300|20250116:0000|20250116:0100",
        "20250115T230000Z|20250116T000000Z|20250116T010000Z",
        "2025011523|2025011600|2025011601",
        "202501152300|202501160000|202501160100",
        "1736982000|1736985600|1736989200",
        "1736982000000|1736985600000|1736989200000",
        "45672.95833|45673|45673.04167",
        "15.01.2025 23:00 - 16.01.2025 00:00|16.01.2025 00:00 - 16.01.2025 01:00|16.01.2025 01:00 - 16.01.2025 02:00",
        "15.01.2025 23:00-00:00|16.01.2025 00:00-01:00|16.01.2025 01:00-02:00",
        "2025-01-15T23:00Z/2025-01-16T00:00Z|2025-01-16T00:00Z/2025-01-16T01:00Z|2025-01-16T01:00Z/2025-01-16T02:00Z",
        "2025-01-15 23:00:02|2025-01-15 23:59:58|2025-01-16 01:00:07",
        "2025-01-15 23:59:59|2025-01-16 00:59:59|2025-01-16 01:59:59",
    ],
)
def test_ways_to_write_a_time(read, stamps):
    check(read(rows(stamps.split("|"))), "2025-01-15 23:00Z", "1h", load=[1, 2, 3])


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("Date;Time", "15.01.2025;23:00|16.01.2025;00:00|16.01.2025;01:00"),
        ("Time;Date", "11:00 PM;1/15/2025|12:00 AM;1/16/2025|1:00 AM;1/16/2025"),
        ("Date;Time", "2025-01-15;23:00|2025-01-16;00:00|;01:00"),
        ("Date;Time", "2025-01-15 00:00:00;23.00|2025-01-16 00:00:00;00.00|2025-01-16 00:00:00;01.00"),
        ("Datum;von;bis", "15.01.2025;23:00;00:00|16.01.2025;00:00;01:00|16.01.2025;01:00;02:00"),
        (
            "Van;Van tijd;Tot;Tot tijd",
            "15-01-2025;23:00;16-01-2025;00:00|16-01-2025;00:00;16-01-2025;01:00|16-01-2025;01:00;16-01-2025;02:00",
        ),
        ("Time;Time Zone", "2025-01-15 18:00;EST|2025-01-15 19:00;EST|2025-01-15 20:00;EST"),
        ("Meter ID;Time", "4711;2025-01-15 23:00|4711;2025-01-16 00:00|4711;2025-01-16 01:00"),
        ("Date;Hours", "15-01-2025;23 - 00|16-01-2025;00 - 01|16-01-2025;01 - 02"),
        ("Date;Interval", "2025-01-15;23:00 - 24:00|2025-01-16;00:00 - 01:00|2025-01-16;01:00 - 02:00"),
        ("Date;Hour", "2025-01-15;23|2025-01-16;0|2025-01-16;1"),
        ("Date;Hour Ending", "2025-01-15;24|2025-01-16;1|2025-01-16;2"),
        ("Date;Hour Ending", "2025-01-15;24:00|2025-01-16;01:00|2025-01-16;02:00"),
        ("Date;Time", "20250115;2300|20250116;0|20250116;100"),
        ("Date;Time", "45672;0,958333|45673;0|45673;0,041667"),
        ("Year;Month;Day;Hour", "2025;1;15;23|2025;1;16;0|2025;1;16;1"),
        ("Jahr;Monat;Tag;Stunde;Minute", "2025;1;15;23;0|2025;1;16;0;0|2025;1;16;1;0"),
        ("Interval End", "2025-01-16 00:00|2025-01-16 01:00|2025-01-16 02:00"),
        ("end;start", "1736985600;1736982000|1736989200;1736985600|1736992800;1736989200"),
        (
            "local;utc",
            "2025-01-16 00:00;2025-01-15 23:00|2025-01-16 01:00;2025-01-16 00:00|2025-01-16 02:00;2025-01-16 01:00",
        ),
        ("Time (UTC+1)", "2025-01-16 00:00|2025-01-16 01:00|2025-01-16 02:00"),
        (";time", "0;2025-01-15 23:00|1;2025-01-16 00:00|2;2025-01-16 01:00"),
    ],
)
def test_ways_to_spread_a_time_over_columns(read, header, stamps):
    check(read(rows(stamps.split("|"), [5, 7, 6], f"{header};load", ";")), "2025-01-15 23:00Z", "1h", load=[5, 7, 6])


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_a_day_that_closes_with_midnight_has_end_stamps(read, midnight):
    stamps = [
        f"{day}.01.2025 {f'{hour:02d}:00' if hour < 24 else midnight}" for day in (15, 16) for hour in range(1, 25)
    ]
    check(read(rows(stamps)), "2025-01-15 00:00Z", "1h", load=range(1, 49))


HOURS = [f"2025-01-15 0{hour}:00" for hour in range(4)]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("1,5|2|-0,25|1.234,5", [1.5, 2, -0.25, 1234.5]),
        ("1,234.5|12,000|3|1e3", [1234.5, 12000, 3, 1000]),
        ("1 234,5|1\u00a0000|\u22122|+3", [1234.5, 1000, -2, 3]),
        ("1'234.5|(2.5)|3.5-|.5", [1234.5, -2.5, -3.5, 0.5]),
        ("1.200|987|12.345|1.001", [1200, 987, 12345, 1001]),
        ("1.234.567|2.000|1|0", [1234567, 2000, 1, 0]),
        ("1,200|5,400|2,000|1,001", [1.2, 5.4, 2, 1.001]),
        ("１２．５|2|3|4", [12.5, 2, 3, 4]),
        ("1|n/e|#DIV/0!|2", [1, NAN, NAN, 2]),
        ("offline|offline|offline|2", [NAN, NAN, NAN, 2]),
        ("1|inf|-|2.5", [1, NAN, NAN, 2.5]),
        ("1.5 kW|2 kW|3kW|", [1.5, 2, 3, NAN]),
        ("True|False|false|TRUE", [1, 0, 0, 1]),
        ('="1.5"| 2 |3|4', [1.5, 2, 3, 4]),
    ],
)
def test_ways_to_write_a_number(read, cells, values):
    check(read(rows(HOURS, cells.split("|"), "time;load", ";")), "2025-01-15 00:00Z", "1h", load=values)


def test_readings_do_not_pass_for_times(read):
    text = rows(HOURS[:2], ["45000,45001", "45100,45003"], "time,Power from grid,data")
    check(read(text), "2025-01-15 00:00Z", "1h", **{"Power from grid": [45000, 45100], "data": [45001, 45003]})
    check(read("date,T,hours\n2025-01-15,5,7\n2025-01-16,8,2\n"), "2025-01-15 00:00Z", "24h", T=[5, 8], hours=[7, 2])
    with pytest.raises(DataError, match="line 2: 1900-01-01"):
        read(rows(["1900-01-01 00:00", *HOURS]))


def test_one_column_settles_the_mark_of_another(read):
    check(
        read("t;a;b\n2025-01-15 00:00;1.234;0,5\n2025-01-15 01:00;2.345;1\n"),
        "2025-01-15 00:00Z",
        "1h",
        a=[1234, 2345],
        b=[0.5, 1],
    )


BODY = "2025-01-15 00:00,1.5,2\n2025-01-15 01:00,3,4\n2025-01-15 02:00,5,6\n"


@pytest.mark.parametrize(
    "text",
    [
        "Meter report\nCustomer,Jo\nFrom,2025-01-15\n\ntime,a,b\n" + BODY,
        "Report,,\nExported,2025-02-01 10:00,\n,,\ntime,a,b\n,,\n" + BODY + ",,\n",
        "2025-02-01,12345,7\ntime,a,b\n" + BODY,
        "# note\ntime,a,b\n" + BODY + "Total,9.5,12\n\nCreated on 2025-02-01\n",
        "time,a,b\n" + BODY + ",9.5,12\n",
        "time,a,b\nSum,9.5,12\n" + BODY,
        "time,a,b\n,kW,kW\n" + BODY,
        ",Site,Site\n,a,b\n,Avg,Avg\ntime,[kW],[kW]\n" + BODY,
        "time,a,b\n" + BODY.replace("\n", "\ntime,a,b\n", 1),
        "time,a,b\n" + BODY.replace("\n", "\n\nTotal,1.5,2\n", 1),
        "time,a,b,\n" + BODY.replace("\n", ",\n"),
        "time,a,b\n" + BODY.replace("\n", ",\n"),
        "sep=|\ntime|a|b\n" + BODY.replace(",", "|"),
        "time, a, b\n" + BODY.replace(",", ", "),
        "date time a b\n" + BODY.replace(",", "   "),
        "".join(f'"{line}"\n' for line in ("time,a,b\n" + BODY).splitlines()),
        "time,a,b\n" + "".join(reversed(BODY.splitlines(keepends=True))),
        "time,a,b\n" + BODY + BODY,
        "time,a,b\n" + BODY + "2025-01-15 03:00,7",
        "time,a,b\r" + BODY.replace("\n", "\r"),
        "time,a,b,status\n" + BODY.replace("\n", ',"ok, 100 %"\n'),
    ],
)
def test_what_surrounds_the_data(read, text):
    check(read(text), "2025-01-15 00:00Z", "1h", a=[1.5, 3, 5], b=[2, 4, 6])


def test_header_rows_tell_equal_names_apart(read):
    series = read(",North,,South,\ntime,pv,load,pv,load\n,kW,kWh,W,MW\n" + BODY.replace("\n", ",7,8\n"))
    assert series.units == {"North pv": "kW", "North load": "kWh", "South pv": "W", "South load": "MW"}
    assert list(read("time,a,a\n" + BODY).frame) == ["a", "a (2)"]
    assert list(read(BODY).frame) == ["column 2", "column 3"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read(gzip.compress(("time,Zähler,€/MWh\n" + BODY).encode(encoding))).units == {"€/MWh": "€/MWh"}


def test_one_stray_byte_spoils_no_name(read):
    assert list(read("time,Za\u0308hler,".encode() + b"B\xfcro\n" + BODY.encode()).frame) == ["Z\u00e4hler", "Büro"]


def test_an_encoding_can_be_stated(read):
    assert list(read(("时间,负荷,光伏\n" + BODY).encode("gbk"), encoding="gbk").frame) == ["负荷", "光伏"]


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Load [MW] - BZN|FI", "MW"),
        ("demand_mw", "MW"),
        ("Bezug in kWh", "kWh"),
        ("P / W", "W"),
        ("Energy (Wh) (Avg)", "Wh"),
        ("price_eur_mwh", "eur/MWh"),
        ("Price ct/kWh", "ct/kWh"),
        ("Price per MWh", "¤/MWh"),
        ("Unit rate (p/kWh)", "p/kWh"),
        ("ghi_w_m2", None),
        ("GHI (W/m2)", "W/m2"),
        ("PV 10 kW", None),
        ("PV 10kWp", None),
        ("Phase W current", None),
        ("G(h)", None),
    ],
)
def test_units_in_names(name, unit):
    assert unit_in_name(name) == unit


def local(start, count, step="15min", zone="Europe/Berlin"):
    return pd.date_range(pd.Timestamp(start, tz=zone), periods=count, freq=step)


@pytest.mark.parametrize("start", ["2025-03-30", "2025-10-26"])
@pytest.mark.parametrize("form", ["start", "end", "end on the start's clock", "newest first", "sorted"])
def test_the_clock_changes(read, start, form):
    times, step = local(start, 30), pd.Timedelta("15min")
    wall = (times + step).tz_localize(None) if form == "end" else times.tz_localize(None) + step * int("end" in form)
    lines = [f"{stamp},{value}" for value, stamp in enumerate(wall)]
    lines = (
        lines[::-1]
        if form == "newest first"
        else sorted(lines, key=lambda line: line[:19])
        if form == "sorted"
        else lines
    )
    text, side = "\n".join(["time,load", *lines]), {"stamps": "end"} if "end" in form else {}
    check(read(text, timezone="Europe/Berlin", **side), times[0], step, load=range(30))
    with pytest.raises(DataError, match="data.timezone"):
        read(text, **side)


def test_a_stated_zone_makes_a_missing_hour_a_gap(read):
    series = read(rows(local("2025-03-30", 4, "1h").tz_localize(None)), timezone="UTC")
    check(series, "2025-03-30 00:00Z", "1h", load=[1, 2, NAN, 3, 4])


def test_offsets_show_the_zone(read):
    assert read(rows(local("2025-03-09", 9, "1h", "America/Chicago"))).zone == "America/Chicago"


@pytest.mark.parametrize(("start", "hours"), [("2025-03-29", 71), ("2025-10-25", 73)])
@pytest.mark.parametrize("form", ["counted rows", "counted rows:00", "counted columns", "shifted cells"])
def test_counted_intervals_on_long_and_short_days(read, start, hours, form):
    times = local(start, hours, "1h")
    days = pd.Series(range(hours), times).groupby(times.date)
    if "rows" in form:
        lines = ["date,hour,value"] + [
            f"{day},{n}{form[12:]},{v}" for day, readings in days for n, v in enumerate(readings, 1)
        ]
    else:
        titles = [f"H{n}" for n in range(1, 26)] if form == "counted columns" else [f"{n:02d}:00" for n in range(24)]
        lines = [",".join(["date", *titles])] + [",".join(map(str, [day, *readings])) for day, readings in days]
    check(read("\n".join(lines) + "\n", timezone="Europe/Berlin"), times[0], "1h", value=range(hours))
    with pytest.raises(DataError, match="data.timezone"):
        read("\n".join(lines) + "\n")


@pytest.mark.parametrize("titles", ["00:00;06:00;12:00;18:00", "06:00;12:00;18:00;24:00", "0-6;6-12;12-18;18-24"])
def test_a_row_per_day(read, titles):
    text = f"Day;{titles};Total\n16.01.2025;5;6;7;8;26\n15.01.2025;1;2;3;4;10\n"
    check(read(text), "2025-01-15 00:00Z", "6h", value=range(1, 9))


def test_a_row_per_day_and_meter(read):
    titles = ",".join(f"{hour}:00" for hour in range(24))
    lines = [
        f"{name},2025-01-{day},kWh," + ",".join([str(day + offset)] * 24)
        for name, offset in (("a", 0), ("b", 5))
        for day in (15, 16)
    ]
    series = read("\n".join([f"meter,date,unit,{titles}", *lines]))
    check(series, "2025-01-15 00:00Z", "1h", a=[15] * 24 + [16] * 24, b=[20] * 24 + [21] * 24)
    assert series.units == {"a": "kWh", "b": "kWh"}


@pytest.mark.parametrize("names", [("pv", "load"), ("007", "1234567890123456789012")])
def test_a_long_table(read, names):
    lines = [
        f"{stamp},ok,{name},{value * factor},{unit}"
        for value, stamp in enumerate(HOURS, 1)
        for name, factor, unit in zip(names, (1, 10), ("W", "kWh"), strict=True)
    ]
    series = read("\n".join(["time,status,id,value,unit", *lines[:-1]]))
    check(series, "2025-01-15 00:00Z", "1h", **{names[0]: [1, 2, 3, 4], names[1]: [10, 20, 30, NAN]})
    assert series.units == dict(zip(names, ("W", "kWh"), strict=True))


def test_typical_years(read):
    times = pd.date_range("2023-01-01", periods=8760, freq="1h")
    mixed = [f"{2005 + t.month * 7 % 12}-{t:%m-%d %H:%M}" for t in times]
    for stamps in (mixed, times.strftime("%m/%d %H:%M")):
        series = read(rows(stamps, list(range(8760))), year=2025, timezone="Europe/Berlin")
        check(series, "2024-12-31 23:00Z", "1h", load=range(8760))
    parts = [f"{t.month},{t.day},{t.hour + 1}" for t in times]
    check(read(rows(parts, [2] * 8760, "month,day,hour,load")), "2023-01-01 00:00Z", "1h", load=[2] * 8760)


@pytest.mark.parametrize("left_out", [slice(0), slice("2013-03-01", "2014-02-28")])
def test_several_real_years_are_no_typical_one(left_out):
    table = pd.DataFrame({"load": 1.0}, pd.date_range("2012-04-01", "2015-06-01", freq="6h", tz="UTC"))
    found = gridahead.inspect(table.drop(table[left_out].index)).table
    assert found.index[[0, -1]].tolist() == table.index[[0, -1]].tolist()


def test_a_step_that_gets_finer(read):
    stamps = [*local("2025-01-15", 24, "1h", "UTC"), *local("2025-01-16", 96, zone="UTC")]
    series = read(rows(stamps, ["8,4"] * 24 + ["6,2"] * 96, "time,price,kWh"))
    check(series, "2025-01-15 00:00Z", "15min", price=[8] * 96 + [6] * 96, kWh=[1] * 96 + [2] * 96)


def test_irregular_readings_are_averaged_on_request(read):
    text = rows([f"2025-01-15 {clock}" for clock in ("00:01", "00:20", "00:58", "01:07", "02:45")], header="t,kW")
    check(read(text, step="1h"), "2025-01-15 00:00Z", "1h", kW=[2, 4, 5])
    with pytest.raises(DataError, match="data.step"):
        read(text)


@pytest.mark.parametrize(("side", "start"), [("start", "2025-01-15 00:00Z"), ("end", "2025-01-14 23:00Z")])
def test_a_running_total(read, side, start):
    stamps = local("2025-01-15", 8, "1h", "UTC")
    series = read(rows(stamps, [9000, 9002, 9005, 0, 9010, 9011, 9011, 9015], "time,import kWh"), stamps=side)
    amounts = [2, 3, NAN, NAN, 1, 0, 4]
    check(series, start, "1h", **{"import kWh": [*amounts, NAN] if side == "start" else [NAN, *amounts]})
    assert series.totals["import kWh"][-1] == 9015


def test_a_total_that_restarts_every_day(read):
    amounts = np.tile([0] * 6 + [1, 2, 3, 4, 3, 2, 1] + [0] * 11, 4)
    totals = amounts.reshape(4, 24).cumsum(axis=1).ravel()
    series = read(
        rows(
            local("2025-01-15 01:00", 96, "1h", "UTC"),
            [f"{t},{a}" for t, a in zip(totals, amounts, strict=True)],
            "time,E-Today kWh,kWh",
        ),
        stamps="end",
    )
    assert list(series.totals) == ["E-Today kWh"]
    assert series.frame["E-Today kWh"].tolist()[1:] == amounts.tolist()[1:]


TABLE = pd.DataFrame(
    {"a": [1.234, 2.5, NAN], "b": [1, 2, 3]}, pd.date_range("2025-01-15", periods=3, freq="1h", tz="UTC", name="time")
)


@pytest.mark.parametrize(
    "text",
    [
        *(
            TABLE.to_json(orient=orient, date_format=dates)
            for orient in ("columns", "index", "split", "table")
            for dates in ("iso", "epoch")
            if (orient, dates) != ("table", "epoch")
        ),
        TABLE.reset_index().to_json(orient="records", date_format="iso"),
        TABLE.reset_index().to_json(orient="records", date_format="epoch", lines=True),
        json.dumps({"site": 1, "hourly": {"time": HOURS[:3], "a": [1.234, 2.5, None], "b": [1, 2, 3]}}),
        json.dumps({"data": [["time", "a", "b"], [HOURS[0], 1.234, 1], [HOURS[1], "2,5", 2], [HOURS[2], None, 3]]}),
        json.dumps(
            [
                {"name": n, "points": [{"t": t, "value": v} for t, v in zip(HOURS, readings, strict=False)]}
                for n, readings in (("a", [1.234, 2.5]), ("b", [1, 2, 3]))
            ]
        ),
    ],
)
def test_json(read, text):
    check(read(text, "file.json"), "2025-01-15 00:00Z", "1h", **TABLE.to_dict("list"))


def test_parquet_and_frames(read):
    berlin = TABLE.tz_convert("Europe/Berlin")
    found = [read(berlin.to_parquet()), read(berlin.reset_index().to_parquet()), gridahead.inspect(berlin).series]
    for series in found:
        check(series, "2025-01-15 00:00Z", "1h", **TABLE.to_dict("list"))
        assert series.zone == "Europe/Berlin"


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported", dt.datetime(2025, 2, 1), 4711])
    for title, day in (("15th", 15), ("16th", 16)):
        sheet = book.create_sheet(title)
        for row in (["Load"], [], [None, "Date", "Time", "a", "b"], [None, None, None, "kW", "kWh"]):
            sheet.append(row)
        for hour in range(24):
            sheet.append([None, dt.date(2025, 1, day), dt.time(hour), 1.234, f"{day},5"])
        sheet.append([None, "Total", None, "=SUM(D5:D28)", 9])
    book.save(tmp_path / "b.xlsx")
    series = gridahead.inspect(tmp_path / "b.xlsx").series
    check(series, "2025-01-15 00:00Z", "1h", a=[1.234] * 48, b=[15.5] * 24 + [16.5] * 24)
    assert series.units == {"a": "kW", "b": "kWh"}
    assert len(gridahead.inspect(tmp_path / "b.xlsx", sheet="16th").table) == 24


def test_a_glob_joins_files_that_settle_each_other(tmp_path):
    (folder := tmp_path / "in [1]").mkdir()
    (folder / "a.csv").write_text("time,x,y\n12/01/2025 22:00,1,5\n12/01/2025 23:00,2,6\n")
    (folder / "b.csv").write_text("time,y,x\n12/01/2025 23:00,6,2\n13/01/2025 00:00,7,3\n")
    (folder / "case.yaml").write_text("series: '*.csv'\ndevices: {l: {type: load, power: x}}")
    check(gridahead.load_case(folder / "case.yaml").tables[0], "2025-01-12 22:00Z", "1h", x=[1, 2, 3], y=[5, 6, 7])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("time,load\n", {}, "no rows of times and numbers"),
        ("a,b\n1,2\n5,3\n", {}, "no column of dates"),
        ("<html>", {}, "HTML"),
        ('{"a": [1,', {}, "not JSON"),
        (b"\x1f\x8b\x08junk", {}, "damaged"),
        (b"PK\x03\x04junk", {}, "damaged"),
        (b"PAR1junk", {}, "damaged"),
        (bytes(range(256)), {}, "not text"),
        (rows(["03/04/2025 00:00", "03/04/2025 01:00"]), {}, "line 2.*data.dayfirst=true"),
        (rows(["13/04/2025 00:00", "04/14/2025 01:00"]), {}, "has the day first, but"),
        (rows(["13/04/2025 00:00", "13/04/2025 01:00"]), {"dayfirst": False}, "contradicts"),
        (rows(["2025-02-28 00:00", "2025-02-30 01:00"]), {}, "line 3: the calendar has no day 30"),
        (rows([*HOURS[:2], "2025-01-15 25:00", HOURS[3]]), {}, 'line 4: "2025-01-15 25:00" is not a time'),
        (rows([*HOURS, "2025-01-15 4;00"]), {}, "line 6.*is not a time"),
        (rows(["2025-01-1x 23:00", *HOURS]), {}, "line 2.*is not a time"),
        (rows([*HOURS[:2], "", HOURS[3]]), {}, "line 4: there are values, but no time"),
        (rows([*HOURS, "2025-01-15 04:00Z"]), {}, "line 2.*no offset"),
        (rows([*HOURS, HOURS[1]]), {}, "line 6.* is 5 .* but 2 .*line 3.*data.duplicates"),
        (rows([*HOURS, "2025-01-15 03:20"]), {}, "line 6.*not on the steps of 1h"),
        (rows(HOURS[:1]), {}, "only one time"),
        (rows(HOURS, ["1", "2", "1..5", "4"]), {}, 'line 4: "1..5" in "load" is not a number'),
        (rows(HOURS, ["1.5", "2.5", '"3,5"', "4"]), {}, "line 4.*does not fit the decimal mark"),
        (rows(HOURS, ["1,5", "2,5", "3", "4,5"]), {}, "line 2.*past the last column.*semicolons"),
        (rows(HOURS, ["1", '"2', "3", "4"]), {}, "line 3: a quotation mark"),
        (rows(HOURS, ["1 kW", "2 W", "3 kW", "4 kW"]), {}, "line 3.*another unit"),
        (rows(HOURS, ['"1,234"'] * 4), {}, "data.decimal"),
        (rows(HOURS), {"units": {"load": "kwatt"}}, "no known unit"),
        (rows(HOURS), {"targets": "lod"}, 'did you mean "load"'),
        (rows(["2025-03-30 01:00", "2025-03-30 02:00"]), {"timezone": "Europe/Berlin"}, "line 3.*UTC\\+01:00"),
    ],
)
def test_what_cannot_be_settled_is_refused_with_its_place(read, text, keys, message):
    with pytest.raises(DataError, match=message):
        read(text, **keys)


def test_keys_settle_what_a_file_cannot(read):
    unclear = rows(["03/04/2025 00:00", "03/04/2025 01:00"], ['"1,234"', "-9999"])
    check(read(unclear, dayfirst=True, decimal=",", missing=-9999), "2025-04-03 00:00Z", "1h", load=[1.234, NAN])
    check(read(unclear, dayfirst=False, decimal="."), "2025-03-04 00:00Z", "1h", load=[1234, -9999])
    for choice, value in (("first", 2), ("last", 5)):
        assert read(rows([*HOURS, HOURS[1]]), duplicates=choice).frame["load"].tolist() == [1, value, 3, 4]


def test_inspect_names_faults_and_changes_none(tmp_path):
    values = 5 + np.sin(np.arange(240.0))
    values[[30, 31]], values[100:112], values[200] = NAN, 4.25, 9999
    frame = pd.DataFrame({"load_kW": values}, local("2025-01-15", 240, "1h", "UTC").tz_localize(None))
    result = gridahead.inspect(frame)
    for expected in (
        "1 gap of 2 intervals in all, at most 2h, from 2025-01-16 06:00+00:00",
        "stuck 1 time, at most 12h, from 2025-01-19 04:00+00:00 at 4.25",
        "1 outlier, left as read; the furthest is 9999 at 2025-01-23 08:00+00:00",
        "assumed data.timezone=UTC",
    ):
        assert expected in result.details
    result.save(tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "clean.csv")["load_kW"], values)
