"""Recording, downloading and the conductivity module."""
import csv
import io
import math
import os
import select
import signal
import subprocess
from datetime import datetime, timedelta

import pytest

from rig import DEVICE_ERROR, GOOD, PATIENCE, PROGRAM, ROOT, command, floats_of, report, wait_for

EMPTY = "erase=24,clock=2030-01-01T00:00:00,P1=1.5,TOB1=20.25"
NEW_YEAR = datetime(2031, 1, 1)


def logger(verb, sim, *arguments, address=1, **options):
    return command("logger", verb, *sim.device(address), *arguments, **options)


def record(sim, day, seconds, *arguments):
    """Records from the start of a day in 2031, for that long."""
    start = NEW_YEAR + timedelta(days=day)
    logger("start", sim, "--at", start.isoformat(), "--yes", *arguments)
    sim.tell(f"set 1 clock={(start - timedelta(seconds=1)).isoformat()} skip={seconds + 1}")
    logger("stop", sim, "--yes")
    return start


def rows_of(done):
    return list(csv.DictReader(io.StringIO(done.stdout)))


def times_of(rows):
    return [datetime.fromisoformat(row["time"]) for row in rows]


def every(start, seconds, count):
    return [start + timedelta(seconds=n * seconds) for n in range(count)]


@pytest.mark.parametrize("model", ["dcx", "dcx-2.35", "leo-record"])
def test_two_records_are_started_listed_and_downloaded(rig, model):
    sim = rig.sim(f"1:{model},{EMPTY}")
    first = record(sim, 0, 6000, "--interval", 600)
    second = record(sim, 1, 9000, "--interval", 900, "--channels", "P1")
    listed = report("logger", "list", *sim.device(1))["records"]
    assert [(each["start"], each["end"], each["channels"], each["bytes"]) for each in listed] == [
        ("2031-01-01T00:00:00", "2031-01-01T01:40:00", ["P1", "TOB1"], 3 * 64),
        ("2031-01-02T00:00:00", "2031-01-02T02:30:00", ["P1"], 2 * 64)]

    changes = sim.changes()
    done = logger("download", sim)
    rows = rows_of(done)
    assert done.stdout.startswith("time,record,P1_bar,TOB1_C,text\n"
                                  "2031-01-01T00:00:00,1,1.5,20.25,\n")
    assert times_of(rows) == every(first, 600, 11) + every(second, 900, 11)
    assert list(rows[-1].values())[1:] == ["2", "1.5", "", ""]
    assert logger("download", sim, "--record", 2).stdout.startswith("time,record,P1_bar,text\n")
    assert rows_of(logger("download", sim, "--since", "2031-01-01 01:00")) == rows[6:]
    assert "no record 3" in logger("download", sim, "--record", 3, status=1).stderr
    assert sim.changes() == changes


def test_a_record_that_wraps_and_overwrites_an_older_ones_start(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    old = record(sim, 0, 600 * 69, "--interval", 600)
    new = record(sim, 1, 600 * 46, "--interval", 600, "--endless")
    listed = report("logger", "list", *sim.device(1))["records"]
    assert [(each["pages"], each["beginning_lost"]) for each in listed] == [(10, True), (10, False)]
    times = times_of(rows_of(logger("download", sim)))
    assert times[-47:] == every(new, 600, 47)
    assert 46 <= len(times) - 47 <= 48 and times[:-47] == every(old, 600, 70)[47 - len(times):]


def test_an_endless_record_that_has_overwritten_its_own_start(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    start = record(sim, 0, 600 * 299, "--interval", 600, "--endless")
    times = times_of(rows_of(logger("download", sim)))
    assert len(times) > 19 * 14 // 3 and times == every(start, 600, 300)[-len(times):]


def test_nothing_recorded_is_overwritten_without_being_asked_for(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    start = record(sim, 0, 600 * 200, "--interval", 600)
    assert report("logger", "status", *sim.device(1))["state"] == "memory full"
    changes = sim.changes()
    assert "--free-memory" in logger("start", sim, "--interval", 60, "--yes", status=1).stderr
    assert "OVERWRITE" in logger("start", sim, "--interval", 60, "--free-memory", status=2).stderr
    assert sim.changes() == changes and times_of(rows_of(logger("download", sim)))[0] == start
    assert "recording" in logger("start", sim, "--interval", 60, "--free-memory", "--yes").stdout
    assert "already" in logger("start", sim, "--interval", 60, "--yes", status=1).stderr


def test_what_a_logger_cannot_do_is_refused(rig):
    sim = rig.sim("1:dcx-2.35", "2:5.20")
    assert "65535" in logger("start", sim, "--interval", 86400, "-y", status=1).stderr
    assert "P1, TOB1" in logger("start", sim, "--interval", 1, "--channels", "P2", status=1).stderr
    assert "not a logger" in logger("status", sim, address=2, status=1).stderr
    assert sim.changes() == 0


def test_above_starts_a_recording_that_goes_on_when_the_value_falls(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    logger("start", sim, "--event", "above", "--value", 2, "--check-interval", 600,
           "--event-interval", 300, "--channels", "P1", "--at", NEW_YEAR.isoformat(), "--yes")
    assert report("logger", "status", *sim.device(1))["state"] == "waiting"
    sim.tell("set 1 clock=2030-12-31T23:59:59 skip=3100 P1=3 skip=1200 P1=1 skip=900")
    times = times_of(rows_of(logger("download", sim)))
    assert times == every(NEW_YEAR + timedelta(hours=1), 300, 6)


def test_erased_memory_gives_only_the_heading(rig):
    sim = rig.sim("1:dcx,erase=4096")
    assert "no records" in logger("list", sim).stdout
    assert logger("download", sim).stdout == "time,record,text\n" and sim.count(67) < 20


# Written by hand from the memory format; the header's time and the gap are from real pages.
PAGES = ("page0=800026c3dab70000" "103fc000" "4041a200" "c0424800" "f0000258" "105368d4" "4041a400"
         "f43d312b" "f4312c22" "f41be400" "a33fb4dd" "10bf8000" "10c00000"
         ",page1=000026c3e8c70000" "70412000")


def test_the_csv_is_format_version_1(rig):
    sim = rig.sim(f"1:dcx,erase=24,{PAGES},active=1")
    assert logger("download", sim).stdout == (ROOT / "tests/formats/logger-v1.csv").read_text()


@pytest.mark.parametrize("damage", ["1fff", "ffffffffffff", "000000000001", "0003"])
def test_a_damaged_page_is_reported_and_the_rest_is_saved(rig, damage):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    start = record(sim, 0, 600 * 40, "--interval", 600)
    sim.tell(f"set 1 page4={damage}")
    path, raw = rig.directory / "out.csv", rig.directory / "out.hex"
    assert "page 4 is damaged" in logger("download", sim, "-o", path, "--raw", raw, status=1).stderr
    times = times_of(list(csv.DictReader(path.open())))
    assert set(times) < set(every(start, 600, 41)) and len(times) >= 36
    assert raw.read_text().splitlines()[4].startswith("4 " + damage)


def test_f68_is_used_only_where_the_logger_is_alone_and_only_pages_in_use_are_read(rig):
    sim = rig.sim("1:dcx")
    alone = logger("download", sim).stdout
    assert sim.count(68) == 2 and sim.counts()["bytes"] < 50 * 64
    sim.tell("add 2:5.20")
    assert logger("download", sim).stdout == alone and sim.count(68) == 2


@pytest.mark.parametrize("devices", [["1:dcx"], ["1:dcx", "2:5.20"]], ids=["F68", "F67"])
def test_failed_pages_are_tried_again(rig, devices):
    sim = rig.sim(*devices)
    clean = logger("download", sim).stdout
    sim.tell("set 1 corrupt=3 late=3 late_min=40 late_max=70 mute=68")
    assert logger("download", sim, "--timeout-ms", 50).stdout == clean


@pytest.mark.parametrize("ending", ["logger dies", "Ctrl-C"])
def test_a_download_that_fails_leaves_the_old_file_and_no_other(rig, ending):
    sim = rig.sim("1:dcx,t1=20", "2:5.20")
    directory = rig.new_directory()
    path = directory / "out.csv"
    path.write_text("earlier")
    process = subprocess.Popen([PROGRAM, "logger", "download", *map(str, sim.device(1)), "-o", path,
                                "--timeout-ms", "100"], stderr=subprocess.PIPE, text=True)
    rig.callback(process.kill)
    assert " left" in process.stderr.readline()
    sim.tell("set 1 dead=on") if ending == "logger dies" else process.send_signal(signal.SIGTERM)
    process.communicate()
    assert process.returncode != 0
    assert list(directory.iterdir()) == [path] and path.read_text() == "earlier"


def test_a_file_that_cannot_be_written_fails_before_the_download(rig):
    sim = rig.sim("1:dcx")
    assert "cannot write" in logger("download", sim, "-o", rig.directory / "no/x", status=1).stderr
    assert sim.counts()["bytes"] == 0


def test_scada_gets_fresh_values_during_a_download_through_the_gateway(rig):
    sim, gateway = rig.plant("1:dcx,t1=3", "2:5.20,P1=1", device="poll_ms = 50")
    path = rig.directory / "out.csv"
    process = subprocess.Popen([PROGRAM, "logger", "download", "-c", gateway.path, "main1", "-o",
                                path], stderr=subprocess.PIPE)
    rig.callback(process.kill)
    process.stderr.readline()
    sim.tell("set 2 P1=2")
    wait_for(lambda: gateway.value(2) == 2)
    assert not path.exists()
    process.communicate()
    assert process.returncode == 0 and len(path.read_text().splitlines()) == 1 + 145
    assert sim.count(68) == sim.changes() == 0


def test_address_251_bears_a_slow_link(rig):
    sim = rig.sim("1:dcx,t1=700,erase=24")
    assert "DCX" in command("read", *sim.device(251), "--watch", "--count", 1, "-v").stderr
    sim.tell("set 1 t1=0")
    assert report("logger", "status", *sim.device(251))["battery_percent"] == 87

    port = os.open(sim.port, os.O_RDWR | os.O_NOCTTY)
    rig.callback(os.close, port)
    for byte in bytes.fromhex("FB 30 94 42"):
        before = sim.counts()["bytes"]
        os.write(port, bytes([byte]))
        wait_for(lambda: sim.counts()["bytes"] > before, pause=0)
    assert select.select([port], [], [], PATIENCE)[0] and os.read(port, 4) == b"\xfb\x30\x05\x05"


def test_the_clock_is_set(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    status = report("logger", "set-clock", *sim.device(1), "--time", "2040-02-29 12:00", "--yes")
    assert status["clock"].startswith("2040-02-29T12:00")
    east = {"env": os.environ | {"TZ": "XXX-5"}}
    assert abs(report("logger", "set-clock", *sim.device(1), "-y", **east)["clock_drift_s"]) < 60
    drift = report("logger", "set-clock", *sim.device(1), "--utc", "-y", **east)["clock_drift_s"]
    assert drift == pytest.approx(-5 * 3600, abs=60)


def test_the_text_pages_are_written_and_read_and_records_stay(rig):
    sim = rig.sim("1:dcx")
    data = logger("download", sim).stdout
    for text in "Well 3, " * 10 + "!", "short":
        logger("text", sim, "--set", text, "--yes")
        assert logger("text", sim).stdout == text + "\n"
    assert "room for 256" in logger("text", sim, "--set", "x" * 257, "--yes", status=1).stderr
    assert logger("download", sim).stdout == data


def test_logger_registers_follow_the_logger(rig):
    _, gateway = rig.plant("1:dcx,battery=5,clock=2030-01-01T00:00:00", "2:5.20")
    wait_for(lambda: gateway.read(1, 0x1400, 4) == [5, 0, 0, 4])
    since_2000 = (datetime(2030, 1, 1) - datetime(2000, 1, 1)).total_seconds()
    assert gateway.counter(1, 0x1404) == pytest.approx(since_2000, abs=60)
    assert gateway.counter(1, 0x1406) == pytest.approx(
        (datetime(2030, 1, 1) - datetime.now()).total_seconds() % 2**32, abs=60)
    # 145 samples of two channels, with 144 gaps, at 14 packets a page.
    assert gateway.read(1, 0x1408, 9) == [0, 600, 0x12, 30, 4092, 31, 0, 0, 0xFFFF]
    assert gateway.read(2, 0x1400, 1) == [0xFFFF]
    command("logger", "start", "-c", gateway.path, "main1", "--interval", 90000, "--yes")
    wait_for(lambda: gateway.read(1, 0x1401, 1) == [2])
    assert gateway.counter(1, 0x1408) == 90000


def test_conductivity_and_its_settings(rig):
    sim, gateway = rig.plant("1:dcx-ctd,ConTc=1.5,ConRaw=1.25,P1=1", device="poll_ms = 50")
    wait_for(lambda: gateway.read(1, 0x1410, 4) == [2, 0, 1, 123456 - 65536])
    assert floats_of(gateway.read(1, 0x1014, 4)) == [1.5, 1.25]
    assert gateway.value(1, 0x1420) == pytest.approx(0.0225)
    command("set", "-c", gateway.path, "main1", "ctd_range=3", "ctd_cell_constant=1.25", "--yes")
    wait_for(lambda: gateway.read(1, 0x1410, 1) == [3] and gateway.value(1, 0x1422) == 1.25)

    sim.tell("set 1 stat=64")
    wait_for(lambda: gateway.quality(1, 10) == DEVICE_ERROR)
    assert [gateway.quality(1, n) for n in (1, 3, 11)] == [GOOD, DEVICE_ERROR, DEVICE_ERROR]
    assert all(map(math.isnan, floats_of(gateway.read(1, 0x010A, 6))))
