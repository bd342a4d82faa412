"""What a column's name says about it, in the languages of the main markets."""

import re
import unicodedata


def fold(text: str) -> str:
    """Return text without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def words(name: str) -> set[str]:
    """Return the lower-case words of a name such as 'HourUTC', 'HOURUTC' or 'start_time'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return {part for word in re.findall(r"[^\W\d_]+", fold(spaced)) for part in _parts(word)}


def _parts(word: str) -> tuple[str, ...]:
    """Split a word that is made of known ones, such as 'intervalstarttime'."""
    for cut in range(3, len(word) - 1) if len(word) < 30 else ():
        if word[:cut] in QUALIFIERS and QUALIFIERS.issuperset(rest := _parts(word[cut:])):
            return word[:cut], *rest
    return (word,)


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _vocabulary("year yr jahr år année año anno ano jaar")
MONTH = _vocabulary("month mo monat måned månad mois mes mês mese maand")
DAY = _vocabulary("day dy tag dag jour día dia giorno")
HOUR = _vocabulary(
    "hour hours hr h he stunde heure heures hora ora uur timme tunti godzina hodina "
    "time tid tijd zeit uhrzeit klokkeslæt period periode période periodo"
)
MINUTE = _vocabulary("minute minutes minuto minuut minut")
# What is numbered within an hour or a day.
PART = _vocabulary(
    "interval intervall intervalle intervalo intervallo period periode période periodo quarter "
    "qtr qh viertelstunde kvarter kwartier kwadrans quart cuarto quarto slot subperiod halfhour"
)
DATE = _vocabulary(
    "date datum dato data fecha datetime timestamp zeitstempel mtu epoch unix utc ts"
)
START = _vocabulary(
    "start started starting begin beginning from von beginn anfang fra från van début debut "
    "inicio desde arrival arrived arrivals ankunft ankomst arrivée"
)
END = _vocabulary(
    "end ended ending he to until stop bis ende til till slut tot fin hasta "
    "out disconnect disconnected unplugged departure departed abfahrt afgang départ"
)
ZONE = _vocabulary("timezone tz zone offset zeitzone")
DURATION = _vocabulary("duration dauer durée varighed stay length elapsed charging")
ROW_NUMBER = _vocabulary("id index no nr row unnamed")
PLACE = _vocabulary("id name code zone area region node pnode bus location site station meter")
MEASURE = _vocabulary("price preis pris prix precio prezzo lmp cost load demand mw mwh kw kwh")
SUMMARY = _vocabulary(
    "total totals subtotal sum average avg mean median min minimum max maximum count "
    "summe gesamt mittelwert durchschnitt gennemsnit moyenne totaal totale"
)
EDITS = _vocabulary("updated modified published exported downloaded retrieved")
CREDIT = _vocabulary("source quelle kilde exported generated created downloaded rows records")
TIME = HOUR | DATE | DAY | START | END
# Words that may stand beside a unit of time without making the column a measurement.
QUALIFIERS = (
    TIME
    | YEAR
    | MONTH
    | _vocabulary("of the local delivery settlement trading opr operating number no nr index s ms")
    | PART
    | _vocabulary("min minute seconds gmt cet cest eet est ept dk")
)
