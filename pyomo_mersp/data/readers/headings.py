"""What headings and row labels say about their columns and rows, in several languages.

Each vocabulary is a list of patterns for one lower-case word without accents.
"""

import re
import unicodedata
from functools import lru_cache

from pyomo_mersp.data.names import heading_words


class Words:
    def __init__(self, patterns: str) -> None:
        self._pattern = re.compile("|".join(patterns.split()))

    def __contains__(self, word: str) -> bool:
        return bool(self._pattern.fullmatch(word))

    def any_in(self, heading: str) -> bool:
        return any(word in self for word in words_of(heading))

    def make_up(self, heading: str) -> bool:
        """Whether the heading has nothing else, but for words such as "code" and "of"."""
        return bool(core_of(heading)) and all(word in self for word in core_of(heading))

    def end(self, heading: str) -> bool:
        return any(word in self for word in core_of(heading)[-1:])


_ID = "id ids identifier identifiant code cod codigo codice kod no nr num number numero nummer ref"
_NAME = "name nm nom nombre nome naam namn navn nazwa nimi"
ID, NAME = Words(_ID), Words(_NAME)
_FILLER = Words(
    f"{_ID} {_NAME} desc description reference of the de del della du da la usuel [a-z]"
)
STATION = Words(rf"""
    \w*stations?({_ID.replace(" ", "|")}|name|kennung)? site(id|code|name|no)? stn(id)? stid staid
    sta wban wmo icao location(id)? loc estacion estacao estacio stazione stacj[ai] stanice stasjon
    asema allomas istasyon poste mess?stellen?\w* messort standort meetpunt locatie indicativo
    станци[яи] \w*[站局](点|號|号|名|名称|编号|编码)? 地点 観測所 측정소 지점
""")
# These name a station only where the rows bear it out.
PLACE = Words(r"""
    sensors? sensore capteur device logger node monitor gauge gage buoy well borehole platform
    point samplingpoint punto place city town ort ville ciudad lugar pegel plot
""")
REGION = Words(r"""
    state county country(code)? province provincia municipio municipality district region city
    network agency departement
""")
QUANTITY = Words(r"""
    param(eter|etre|etro)?s?(id|code|name)? variables? var quantity (air)?pollutant polluant
    contaminante inquinante schadstoff poluente component komponente element species? analyte
    characteristic determinand datatype magnitud grandeur (mess)?grosse kenngrosse grootheid
    measurand metric indicator phenomenon
""")
UNIT = Words("units? uom einheit unite unidad unidade unita eenheid enhet jednostka")
KIND = Words(r"""
    \w*type typ tipo kind stat statistic measure measurement series channel depth tiefe profondeur
    profundidad height level duration averaging aggregation frequency
""")
VALUE = Words(r"""
    values? val reading result observation obs concentration conc measurement measure (mess)?wert
    konzentration valeur mesure valor concentracion valore waarde varde verdi arvo wartosc hodnota
    sample arithmetic mean data 值 数值 値 значение
""")
FLAG = Words(r"""
    \w*flags?\d* flg qc\d* qa qaqc qf qn quality qual qualifiers? qualitaet\w* qualitat\w* qualite
    calidad kwaliteit kvalitet status statut estado valid\w* verif\w* checked approval approved
    provisional attributes symbol grade remarks? comments? notes? eor
""")
ABOUT_READINGS = Words("count complete completeness coverage capture uncertainty precision mdl")
INSTRUMENT = Words(r"""
    poc instrument\w* sensors? device monitor analy[sz]er sampler method\w* replicate rep duplicate
    source serial gerat appareil capteur equipo samplingpoint point process
""")
PERIOD = Words(r"""
    t step timestep period periode periodo quarter season saison week woche semaine semana shift
    slot session round run visit epoch dekad pentad
""")
_ENDS_A_TIME = Words(r"""
    \w*dat(e|um|etime) data dato fecha \w*time(stamp)? zeit\w* tijd tid aika czas hora heure ora
    klo begin start end from to utc gmt lst local a*y*mm(jj|dd)?(hh)?(mn|mm)? ts dt 日期 时间 時間
    日付 年月日 дата время
""")
# The parts of a time, coarsest first.
TIME_PARTS = {
    "year": Words("year yr yy yyyy jahr ano annee an anno jaar rok ar vuosi aaaa год 年"),
    "month": Words("month mon mo mm monat mes mois mese maand miesiac manad kuukausi месяц 月"),
    "day": Words("day dy dd tag dia jour giorno dag dzien paiva день 日"),
    "doy": Words("doy yday jday julian dayofyear"),
    "hour": Words("hour hr hh stunde hora heure ora uur godzina timme time hhmm hrmn час 时 時"),
    "minute": Words("minute min mi mn mm minuto minuut 分"),
}
_TIME_QUALIFIER = Words("utc gmt lst local start begin beginning ending obs observation")
_TIME = Words("""
    date dates time times timestamp datetime year month hour minute week epoch
    datum zeit uhrzeit jahr monat fecha hora año année heure mois anno tijd
""")
# These are also station codes (DAY is Dayton), so the column's values must agree.
_COUNTER = Words("""
    t day days doy yr mo mon dy hr min yy yyyy mm dd hh tag jour d[ií]a data ora period step
    index idx id no nr n row obs record sample unnamed julian jd mjd utc
""")
_SUMMARY = Words("""
    totals? subtotal sum mean average avg median min minimum max maximum sd std stdev count
    summe gesamt mittel mittelwert moyenne somme suma promedio totale totaal
""")
SITE_FACT = Words("lat latitude lon long lng longitude elevation altitude height")
STATION_WORDS = frozenset(["station", "site", "sensor", "location", "gauge", "stn"])
_MEASURED = Words(r"""
    temp temperatur[ae]? t(max|min|avg|mean|med|obs) tas(max|min)? [aw]tmp sst prcp prec precip
    precipitations? precipitacion niederschlag rain rainfall snow snwd wind wspd wdir wspm awnd gust
    pres pressure slp rh hum humidity humidite humedad feuchte dewp dewpoint radiation sunshine
    pm pm(1|10|2|25) no2 nox so2 co co2 o3 ozone? nh3 ch4 benzene nitrogen sulphur sulfur aqi
    discharge salinity conductivity turbidity ph oxygen nitrate chlorophyll moisture
""")


@lru_cache(maxsize=4096)
def words_of(heading: str) -> tuple[str, ...]:
    return tuple(map(without_accents, heading_words(heading)))


def without_accents(text: str) -> str:
    letters = unicodedata.normalize("NFD", text)
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def core_of(heading: str) -> list[str]:
    return [word for word in words_of(heading) if word not in _FILLER]


def names_id(heading: str) -> bool:
    """True for "County code", but not for the gas NO or for "No of birds"."""
    words = words_of(heading)
    return bool(words) and words[-1] in ID and words[-1] != "no"


def names_flag(heading: str) -> bool:
    """True for "NO2 flag" and "Quality", but not for "Air quality index"."""
    words = words_of(heading)
    return FLAG.any_in(heading) and not {"air", "water", "index"}.intersection(words)


def measured_in(heading: str) -> str | None:
    """The well-known quantity that the heading names, if any."""
    return next((word for word in words_of(heading) if word in _MEASURED), None)


def time_parts_of(heading: str) -> list[str]:
    """The parts of a time that the heading can stand for: mm is a month or a minute."""
    core = "".join(word for word in words_of(heading) if word not in _TIME_QUALIFIER)
    core = {"dayofmonth": "day", "julianday": "doy", "hourofday": "hour"}.get(core, core)
    return [part for part, words in TIME_PARTS.items() if core in words]


def mentions_time(heading: str) -> bool:
    """True even for "New Year Creek"."""
    return any(word in _TIME for word in heading_words(heading))


def names_only_time(heading: str) -> bool:
    """True for "Date time". Such a column is no station, whatever it holds."""
    words = heading_words(heading)
    return mentions_time(heading) and all(word in _TIME or word in _COUNTER for word in words)


def may_name_time(heading: str) -> bool:
    """True also for "Sampling begin" and HR, where the column's values must agree."""
    return (
        names_only_time(heading)
        or (_ENDS_A_TIME.end(heading) and not has_digit(heading))
        or bool(time_parts_of(heading))
    )


def names_counter(heading: str) -> bool:
    words = heading_words(heading)
    return bool(words) and words[0] in _COUNTER and not any(map(has_digit, words[1:]))


def names_summary(label: str) -> bool:
    words = heading_words(label)
    return 0 < len(words) <= 2 and not has_digit(label) and _SUMMARY.any_in(label)


def has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)
