"""What `logger start` programs and says, by KELLER's manual for its loggers."""
import csv
import io

import pytest

from rig import Question, command, report

EMPTY = "erase=2044,clock=2030-01-01T00:00:00,P1=1.5"


def start(sim, *arguments, **options):
    return command("logger", "start", *sim.device(1), "--channels", "P1", "--at", "2031-01-01",
                   "--yes", *arguments, **options)


def stored(sim, *story):
    """The seconds after the start, and the values, that it stores while the story goes on."""
    sim.tell("set 1 clock=2030-12-31T23:59:59 " + " ".join(story))
    command("logger", "stop", *sim.device(1), "--yes")
    rows = csv.DictReader(io.StringIO(command("logger", "download", *sim.device(1)).stdout))
    return [(int(row["time"][-5:-3]) * 60 + int(row["time"][-2:]), float(row["P1_bar"]))
            for row in rows]


@pytest.mark.parametrize("arguments, frame", [
    ("--event interval --event-interval 600", "06 02 58 02 58 01"),
    ("--event interval --check-interval 1 --event-interval 600", "06 02 58 02 58 01"),
    ("--event delta --value 0 --event-interval 600", "06 02 58 02 58 01"),
    ("--interval 600 --average 10", "06 02 58 02 58 0A"),
    ("--event interval --interval 600", "06 02 58 02 58 01"),
    ("--event interval --interval 600 --average 10", "06 02 58 02 58 0A"),
])
def test_an_interval_of_ten_minutes_is_not_one_of_a_second(rig, arguments, frame):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    said = start(sim, "--verbose", *arguments.split()).stderr
    assert "5D " + frame in said and "every 600 s" in said and "99 days" in said
    assert [second for second, _ in stored(sim, "skip=500 P1=2 skip=500")] == [0, 600]


def test_what_a_logger_cannot_do_is_refused(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}", "2:leo5")
    start(sim, *"--event delta --value 1 --check-interval 1 --event-interval 60".split(), status=2)
    start(sim, "--interval", 70000, "--average", 5, status=2)
    command("logger", "start", *sim.device(2), "--event", "above", "--value", 1, "-y", status=1)
    assert sim.changes() == 0


def test_a_mean_is_stored_only_when_it_is_complete(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    assert "means of 5 measurements every 5 s" in start(sim, "--interval", 1, "--average", 5).stderr
    assert [second for second, _ in stored(sim, "skip=100")][:3] == [0, 5, 10]


@pytest.mark.parametrize("on, off, words, expected", [
    (3, 2, "above 3 bar until it is below 2 bar", [4, 2.5]),
    (2, 3, "below 2 bar until it is above 3 bar", [1, 2.5]),
])
def test_on_off_works_in_both_directions(rig, on, off, words, expected):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    assert words in start(sim, "--event", "on-off", "--value", on, "--off-value", off,
                          "--check-interval", 100).stderr
    beyond, back = expected[0], 5 - expected[0]
    values = stored(sim, *(f"P1={value} skip=100" for value in (2.5, beyond, 2.5, back, 2.5)))
    assert values == list(zip([100, 200], expected))


def test_the_plan_comes_before_the_question(rig):
    sim = rig.sim(f"1:dcx,{EMPTY}")
    question = Question(rig, "logger", "start", *sim.device(1), "--channels", "P1", "--event",
                        "below", "--value", 2)
    said = question.output.read_text()
    assert "P1 every 1 s from when P1 is first below 2 bar, and does not stop" in said
    assert "at least 7.9 hours" in said and sim.changes() == 0
    assert question.agree() == 0


@pytest.mark.parametrize("through_gateway", [False, True])
def test_a_logger_that_is_slow_to_show_a_start_or_a_stop_is_waited_for(rig, through_gateway):
    if through_gateway:
        _, gateway = rig.plant(f"1:dcx,{EMPTY},lag=500")
        device = ["-c", gateway.path, "main1"]
    else:
        device = rig.sim(f"1:dcx,{EMPTY},lag=500").device(1)
    assert report("logger", "start", *device, "--interval", 60, "-y")["state"] == "recording"
    assert report("logger", "stop", *device, "-y")["state"] == "stopped"


def test_one_that_never_shows_it_is_stopped(rig):
    sim = rig.sim(f"1:dcx,{EMPTY},lag=60000")
    assert "has been stopped" in start(sim, "--interval", 1, status=1).stderr
    assert stored(sim, "skip=100") == []
