"""Logs of who sent when, in the spellings of servers and spreadsheets."""

import csv
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from conftest import shared_file

import unfolded_gamp as ug
from unfolded_gamp.io.logs import load_log
from unfolded_gamp.io.scenarios import as_simulator

START = datetime(2024, 5, 31, 23, 59, 58, tzinfo=UTC)
REPORTS = [(0, "0012"), (100, "12"), (300, "12e3"), (1700, "12000"), (2300, "0012"), (61_000, "70B3D57ED0000001")]
INDIA = timezone(timedelta(hours=5, minutes=30))
SPELLINGS = {
    "ISO": lambda time: time.isoformat(),
    "nanoseconds and Z": lambda time: f"{time:%Y-%m-%dT%H:%M:%S.%f}000Z",
    "no zone": lambda time: f"{time:%Y-%m-%d %H:%M:%S.%f}",
    "two zones": lambda time: (time.astimezone(INDIA) if time.second % 2 else time).isoformat(),
    "Go": lambda time: f"{time:%Y-%m-%d %H:%M:%S.%f} +0000 UTC",
    "PostgreSQL": lambda time: f"{time:%Y-%m-%d %H:%M:%S.%f}+00",
    "compact": lambda time: f"{time:%Y%m%dT%H%M%S.%f}Z",
    "German": lambda time: f"{time:%d.%m.%Y %H:%M:%S,%f}",
    "American": lambda time: f"{time:%m/%d/%y %I:%M:%S.%f %p}",
    "named month": lambda time: f"{time:%a, %d %b %Y %H:%M:%S.%f} GMT",
    "epoch s": lambda time: f"{time.timestamp():.1f}",
    "epoch ms": lambda time: f"{round(time.timestamp() * 1e3)}",
    "epoch µs": lambda time: f"{round(time.timestamp() * 1e3)}000",
    "epoch ns": lambda time: f"{round(time.timestamp() * 1e3)}000000",
    "decimal commas": lambda time: f"{(time - START).total_seconds() + 5}".replace(".", ","),
}


@pytest.fixture
def read(tmp_path):
    def load(text, written_as="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(written_as))
        return load_log(tmp_path / "log.csv", **options)

    return load


def reports(log):
    """(milliseconds, name), by time."""
    return [(time / 1000, log.names[device]) for time, device in zip(log.microseconds, log.devices, strict=True)]


def written(header, row, spell=SPELLINGS["ISO"]):
    times = [(START + timedelta(milliseconds=ms), name) for ms, name in REPORTS]
    return "\n".join([header, *(row.format(t=spell(time), d=name, when=time) for time, name in times)]) + "\n"


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_time_gives_the_same_reports_and_frames(read, spelling):
    log = read(written("time;device", "{t};{d}", SPELLINGS[spelling]))
    assert reports(log) == REPORTS
    assert log.framed(0.1).frames.tolist() == [0, 1, 3, 17, 23, 610]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,time,deviceInfo.deviceName,deviceInfo.devEui,devAddr,rxInfo.0.gwTime", "7,{t},{d},x{d},01,0"),
        ("end_device_ids.device_id,received_at,uplink_message.received_at,gateway_id", "{d},{t},0,gw"),
        ("Uplinks of May\n\nDevEUI\tRSSI\tTimestamp (UTC)", "{d}\t-101\t{t}\n\t\t"),
        ("Date,Time,Node", "{when:%d/%m/%Y},{when:%H:%M:%S.%f},{d}"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_columns_are_found_by_their_usual_headings(read, header, row, encoding):
    assert reports(read(written(header, row), encoding)) == REPORTS


def test_the_digest_follows_the_reports_not_their_order_or_repeats(read):
    text = written("time,device", "{t},{d}")
    header, *rows = text.splitlines()
    assert read("\r\n".join([header, *rows[::-1], header, *rows[:2]])).digest == read(text).digest
    assert read(text.replace(",0012", ",12", 1)).digest != read(text).digest


def test_settings_decide_what_the_file_leaves_open(read):
    assert reports(read("wann,wer,device\n0,a,x\n2,b,x", time="Wann", device="wer")) == [(0, "a"), (2000, "b")]
    assert reports(read("time (ms),device\n0,a\n250,a")) == [(0, "a"), (250, "a")]
    text = "time,device\n01/02/2024 00:00,a\n02/02/2024 00:00,a\n02/02/2024 00:00,b\n01/03/2024 00:00,a"
    assert read(text, dates="day_first").microseconds[-1] == 29 * 86_400e6
    assert reports(read("time,device\n01/02/2024 10:00:00,a\n01/02/2024 10:00:01,a")) == [(0, "a"), (1000, "a")]


def test_incomplete_rows_are_counted(read):
    with pytest.warns(ug.DetectionWarning, match="left out: 2, the first in line 3"):
        assert reports(read("time,device\n0,a\n1,\nNULL,b\n2,b")) == [(0, "a"), (2000, "b")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,device\n", "no row"),
        ("0.5,a\n1.5,b", "no time column and no device column"),
        ("time,who\n0,a", "no device column among 'time', 'who'.*scenario.log_device"),
        ('{"time": 1, "device": "a"}', "JSON"),
        ("time,timestamp,device\n0,1,a", "'time' or 'timestamp'.*scenario.log_time"),
        ("time,device,sensor\n0,a,x\n1,b,x", "'device' or 'sensor'.*scenario.log_device"),
        ("time,device\n01/02/2024 23:59,a\n02/02/2024 00:01,a", "line 2.*scenario.log_dates"),
        ("time,device\n13/02/2024 23:59,a\n02/14/2024 00:01,a", "order of day and month"),
        ("time,device\n2024-02-30 10:00,a", "line 2.*not a date"),
        ("time,device\n2024-02-03 10:00Z,a\n2024-02-03 10:01,a", "time zone"),
        ("time,device\n23:59:59,a\n00:00:01,a", "midnight"),
        ("time,device\n59:58.3,a", "line 2"),
        ("time,device\n2024-02-03T10:00Z,a\n1970-01-01T00:00Z,a\n2024-02-03T10:01Z,a", "line 3: '1970.*days away"),
        ("time,device\n1700000000,a\n1700000001,a\n1700000002000,a", "line 4"),
        ("time,device\n0,a\n1,a\n1e99,a", "line 4.*too large"),
        ("time,device\n0,a\nsoon,a", "line 3: 'soon'"),
        ("time,device\n0,5,a", "3 cells"),
        ("time,device\n1.71E+12,a", "rounded the time"),
        ("time,device\n0,7.03457E+15", "rounded the device"),
        ("time,device\n45430.51,a\n45430.52,a", "count of days"),
        ("time;device\n1,234;a", "scenario.decimal"),
    ],
)
def test_a_bad_log_gets_one_line_that_names_the_cause(read, text, message):
    with pytest.raises(ug.InputError, match=f"log.csv: .*{message}") as error:
        read(text)
    assert "\n" not in str(error.value)


def test_absurd_sizes_are_refused_at_once(read, tmp_path):
    with pytest.raises(ug.InputError, match="longer frames"):
        read("time,device\n0,a\n86400,a").framed(1e-5)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(ug.InputError, match="300 MB"):
        load_log(tmp_path / "huge.csv")


def test_a_real_log_is_played_as_it_is_written_and_fills_the_default_network():
    path = shared_file("data/ships_log.csv")
    with path.open() as file:
        expected = {(int(float(row["time"])), int(row["device"])) for row in csv.DictReader(file)}
    simulator = as_simulator("cell", traffic=path, users_per_cell=2321, pilot_length=2, antennas=1)
    active = np.argwhere(ug.simulate(simulator, simulator.most_frames("recording"), channels="none").activity)
    assert {(frame, int(simulator.log.names[user])) for frame, user in active} == expected
    assert ug.simulate("antennas", 2, traffic=path).activity.shape == (2, 2800)
