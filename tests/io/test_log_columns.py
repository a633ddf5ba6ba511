"""A log's columns are chosen by their values as well as their headings, and a doubt is named."""

from datetime import UTC, date, datetime, timedelta, timezone
from types import SimpleNamespace

import pytest

import unfolded_gamp as ug
from unfolded_gamp.io.logs import load_log

START = datetime(2025, 2, 13, 21, tzinfo=UTC)
# Six devices over three dates, in no fixed turn.
REPORTS = [(23 * row, f"m{(row + row // 7) % 6}") for row in range(96)]
SUMMER, WINTER = (timezone(timedelta(hours=hours), name) for hours, name in ((2, "CEST"), (1, "CET")))


def written(header, row, reports=REPORTS):
    """``row`` is a format of the time ``t``, the device ``d``, the row's number ``n``, and what follows from those."""
    lines = [header]
    for n, (minutes, device) in enumerate(reports):
        t = START + timedelta(minutes=minutes)
        since = SimpleNamespace(ms=60_000 * minutes, s=60 * minutes, min=minutes, h=minutes / 60, d=minutes / 1440)
        extra = {
            "of_day": 3600 * t.hour + 60 * t.minute,
            "unpadded": int(f"{t:%H%M%S}"),
            "epoch": int(t.timestamp()),
            "local": t.astimezone(SUMMER if n < 40 else WINTER),
            "installed": START - timedelta(days=int(device[1:])),
            "serial": (t.date() - date(1899, 12, 30)).days,
            "two": n % 2,
            "restarting": n % 50,
            "session": n // 40,
        }
        lines.append(row.format(t=t, d=device, n=n, since=since, **extra))
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def load(text, **options):
        """(minutes, device) of each report."""
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        log = load_log(tmp_path / "log.csv", **options)
        return [(time / 60e6, log.names[device]) for time, device in zip(log.microseconds, log.devices, strict=True)]

    return load


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date (UTC),Time (UTC),device", "{t:%F},{t:%T},{d}"),
        ("rx_date,rx_time,device", "{t:%F},{t:%T},{d}"),
        ("when,time,device", "{t:%m/%d/%Y},{t:%I:%M:%S %p},{d}"),
        ("Datum;Uhrzeit;Gerät", "{t:%d.%m.%Y};{t:%H:%M};{d}"),
        ("Tag;Zeit;Zähler", "{t:%d.%m.%y};{t:%T};{d}"),
        ("Date;Heure;Capteur", "{t:%d} févr. {t:%Y};{t:%Hh%M};{d}"),
        ("day,log_date,time,device", "{t:%a},{t:%F},{t:%T},{d}"),
        ("installed,date,time,device", "{installed:%F},{t:%F},{t:%T},{d}"),
        ("date,time,device", "{t:%F} 00:00:00,{t:%T},{d}"),
        ("timestamp,time,device", "{t:%F},{t:%T},{d}"),
        ("date,time,device", "{serial},{t:%T},{d}"),
        ("date,at,device", "{t:%F},{t:%T},{d}"),
        ("year,month,day,time,device", "{t.year},{t.month},{t.day},{t:%T},{d}"),
        ("year,month,day,hour,minute,second,device", "{t.year},{t.month},{t.day},{t.hour},{t.minute},0,{d}"),
        ("date,hour,minute,device", "{t:%F},{t.hour},{t.minute},{d}"),
        ("date,time,device", "{t:%F},{of_day},{d}"),
    ],
)
def test_a_date_under_any_heading_joins_the_time(read, header, row):
    assert read(written(header, row)) == REPORTS


@pytest.mark.parametrize(
    "row",
    [
        "{t:%Y%m%d},{t:%H%M%S}",
        "{t:%Y%m%d},{unpadded}",
        "{t:%Y%m%d},{t:%H%M}",
        "{t:%d%m%Y},{t:%H%M%S}.000",
        "{t:%F},{unpadded}.0",
        *(f",{{t:{form}}}" for form in ("%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d%H%M%S000", "%Y%m%d%H%M%S.0")),
        *(f",{{t:{form}}}" for form in ("%Y%m%d_%H%M%S", "%Y%m%dT%H%MZ", "%Y%m%d %T", "%F_%H-%M-%S")),
        *(f",{{t:{form}}}" for form in ("%d.%m.%Y %H.%M.%S", "%d/%b/%Y:%T %z", "%a %b %d %T %Y")),
        ",{local:%F %T %Z}",
        ",{local:%a %b %d %T %Z %Y}",
    ],
)
def test_compact_and_other_spellings_are_dates_and_clocks(read, row):
    assert read(written("date,time,device", row + ",{d}")) == REPORTS


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        *((heading, "{since.ms}") for heading in ("time_ms_utc", "TIMEMS", "timeMsLocal", "Time [ms] (UTC)")),
        *((heading, "{since.min}") for heading in ("time (min)", "Zeit in Minuten", "t_minutes")),
        ("time (100 ms)", "{since.s}0"),
        ("time_h", "{since.h:.6f}"),
        ("time (days)", "{since.d:.8f}"),
        ("Zeit (s)", "{since.s}"),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_unit_counts_anywhere_in_the_heading(read, heading, value, named):
    assert read(written(f"{heading},device", value + ",{d}"), time=heading if named else None) == REPORTS


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,time,tag", "{n},{t},{d}"),
        ("id,time,name", "{n}0,{t},{d}"),
        ("time,station,dev_addr", "{t},gw{two},{d}"),
        ("time,base_station_id,devAddr", "{t},{two},{d}"),
        ("time,gateway_device_id,source", "{t},{two},{d}"),
        (",device,rssi", "{t},{d},-101"),
        ("time,received_at,device", ",{t},{d}"),
        ("time,timestamp,device", "{t},{epoch},{d}"),
    ],
)
def test_values_decide_between_headings(read, header, row):
    assert read(written(header, row)) == REPORTS


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",time,device", "{n},{t},{d}"),
        ('"","time","device","snr"', '"{n}",{t:%F %T},"{d}",NA'),
        ("time,node,dev_addr", "{t},{d},{d}-{session}"),
        ("time,station,status", "{t},{d},state{two}"),
        ("time,device,parent_node_id,name", "{t},{d},p{two},reading{two}"),
        ("time,id,rssi,fcnt", "{t},{d},-10{two},{n}"),
        ("date,time,device", "{t:%F},{since.s},{d}"),
        ("date,time,device", "{t:%F},{epoch},{d}"),
        ("installed,time,device", "{installed:%F %T},{since.s},{d}"),
        ("time,created_at,device", "{since.s},{t},{d}"),
        ("timestamp,date,hour,minute,device", "{t},{t:%F},{t.hour},{t.minute},{d}"),
        ("time,device,firmware,batch", "{since.s},{d},1.2.1{two},2025011{two}"),
        ("time,name,payload", "{t},{d},x{t.hour}"),
    ],
)
def test_further_columns_that_agree_or_say_something_else_change_nothing(read, header, row):
    assert read(written(header, row)) == REPORTS


@pytest.mark.parametrize(
    ("header", "row", "message", "settings"),
    [
        ("time,station,dev_addr", "{t},roof{two},{d}", "'station' or 'dev_addr'.*log_device", {"device": "dev_addr"}),
        ("time,sensor,id", "{t},kind{two},{d}", "'sensor' or 'id'.*log_device", {"device": "id"}),
        ("time,station,who", "{t},roof{two},{d}", "'station' or 'who'.*log_device", {"device": "who"}),
        ("id,time,who", "{n},{t},{d}", "'id' seems to hold row numbers.*log_device", {"device": "who"}),
        ("id,time,who", "a{n}f,{t},{d}", "'id' or 'who'.*log_device", {"device": "who"}),
        ("id,time,tag", "{restarting},{t},{d}", "'id' or 'tag'.*log_device", {"device": "tag"}),
        ("time,seen,device", "0.{two}5,{t},{d}", "'time' or 'seen'.*log_time", {"time": "seen"}),
        ("time,seen,device", "{since.ms},{t},{d}", "'time' or 'seen'.*log_time", {"time": "seen"}),
        ("a,b,time,device", "{installed:%F},{t:%F},{t:%T},{d}", r"'a' or 'b'.*log_time=DATE\+TIME", {"time": "b+time"}),
    ],
)
def test_where_two_columns_fit_a_setting_settles_it(read, header, row, message, settings):
    with pytest.raises(ug.InputError, match=message):
        read(written(header, row))
    assert read(written(header, row), **settings) == REPORTS


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("time,device", "{t:%T},{d}", "no date"),
        ("exported,time,device", "2025-03-01,{t:%T},{d}", "one date for all"),
        ("time,device", "{t:%H%M%S},{d}", "no date"),
        ("time,device", "{unpadded},{d}", "seconds, or a clock without its colons"),
        ("time,device", "{t:%Y%m%d},{d}", "date without a time of day"),
        ("time,device", "{t:%y%m%d%H%M%S},{d}", "digits of a date"),
        ("time,device", "{t:%Y%m%d%H},{d}", "digits of a date"),
        ("time,device", "{t:%d%m%Y%H%M},{d}", "digits of a date"),
        ("time (ticks),device", "{n},{d}", "counts in 'ticks'"),
        ("date,time,device", "{t:%F},{t.hour},{d}", "from each date"),
        ("date,time,device", "{t:%F},{since.ms},{d}", "another unit"),
        ("date,time,device", "45691,0.{n},{d}", "shares of a day"),
        ("day,time,device", "{t.day},{of_day},{d}", "from each date"),
        ("installed,time,device", "{installed:%F},{t:%T},{d}", "each device has one date"),
    ],
)
def test_times_that_could_be_misread_are_refused(read, header, row, message):
    with pytest.raises(ug.InputError, match=message):
        read(written(header, row))


def test_the_order_of_day_and_month_is_still_asked_for(read):
    text = "when,time,device\n01/02/2025,235900,a\n02/02/2025,000100,a\n"
    with pytest.raises(ug.InputError, match=r"scenario\.log_dates"):
        read(text)
    assert read(text, dates="day_first") == [(0, "a"), (2, "a")]


def test_devices_that_each_report_once_are_devices(read):
    burst = [(minutes, str(row)) for row, (minutes, _) in enumerate(REPORTS)]
    assert read(written("time,device", "{t},{n}")) == read(written("time,id", "{t},{n}"), device="id") == burst
