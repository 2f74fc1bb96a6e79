"""The words by which the reader of series recognises columns and cells, in the languages of common exports."""

import re
import unicodedata


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def plain(text: str) -> str:
    """Return text in lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))


def words_of(name: str) -> list[str]:
    """Return the words of a name, in lower case and without accents or digits. camelCase is split too."""
    return re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def says(name: str, vocabulary: frozenset[str]) -> bool:
    """Return whether any word of a name is in the vocabulary."""
    return not vocabulary.isdisjoint(words_of(name))


#: Words in the name of a column of dates or times.
TIME = _set(
    "time times timestamp timestamps stamp date datetime dt ts t ds epoch unix unixtime utc mtu period interval day "
    "hour hours settlementdate zeit zeitstempel zeitpunkt uhrzeit datum tag stunde heure horodate horodatage jour "
    "fecha hora ora data giorno tijd tid aika czas 时间 日期"
)
TIME_OF_DAY = _set("time zeit uhrzeit tijd tid aika czas")
#: Words that mark a time as the start of an interval. Those of `END` mark it as the end.
START = _set("start starts starting begin beginning from von beginn anfang ab debut inicio desde inizio dalle van fra")
END = _set("end ends ending ended to until till bis ende fin hasta fine alle eind einde tot til slut")
#: The names of columns that hold one part of a time, by that part.
PARTS = {
    "year": _set("year yr yyyy yy jahr annee ano anno jaar"),
    "month": _set("month mo mon monat mois mes mese maand"),
    "day": _set("day dy dd tag jour dia giorno dag"),
    "hour": _set("hour hours hr hh h he stunde heure hora ora uur godzina"),
    "minute": _set("minute minutes min mi mn minuto minuut"),
    "period": _set("period periode periodo interval intervall slot sp"),
}
#: Words that may stand beside such a name, as in "settlement period".
PART_QUALIFIERS = START | END | _set("of the settlement trading delivery local utc number no nr")
#: In a long table, `NAME` marks the column that tells the series apart, and `VALUE` the column of their values.
NAME = _set("name series meter sensor site variable channel register obis entity metric zahler kanal")
VALUE = _set("value values val y reading state wert messwert valeur valor valore waarde quantity usage volume")
#: Words in the name of a column of meter numbers or similar codes, which are no readings.
IDENTIFIER = _set("id ean mprn mpan pod prm cups ptid stn serial postcode")
UNIT = _set("unit units uom einheit unite unidad unita eenheid")
#: Words that mark a row or a column of totals or other statistics.
SUMMARY = _set(
    "total totals totale totaal totaux subtotal sum summe somme suma gesamt gesamtsumme average avg mean mittelwert "
    "durchschnitt min max minimum maximum 合计"
)
#: Words in a header row that give a column's data type or aggregation, and not its name.
ASPECT = _set("analog status counter avg average mean smp min max sum tot float double int integer number string")
#: Words in the name of a running meter total. Those of `DAILY` mark one that restarts every day.
RUNNING = _set("cumulative cumulated cum counter odometer zahlerstand meterstand register lifetime running")
DAILY = _set("today daily day tag tages tagesertrag heute")
#: Cells that stand for a missing reading.
MISSING = _set(
    "- -- --- – — ? . * na n/a n.a. n/e nan -nan null none nil nat <na> \\n #n/a #nv k.a. n.v. nd n.d. missing"
) | {""}
TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "wahr": 1.0, "falsch": 0.0}

WEEKDAYS = _set(
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag "
    "sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo "
    "lunedi martedi mercoledi giovedi venerdi sabato domenica maandag dinsdag woensdag donderdag vrijdag zaterdag "
    "zondag"
)
_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


def month_number(word: str) -> int | None:
    """Return the month, from 1 to 12, that a lower-case name or abbreviation stands for, or None if unclear."""
    found = [number for number, names in enumerate(_MONTHS, 1) if len(word) >= 3 and f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 else None
