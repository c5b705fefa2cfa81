"""A change reaches only the intended device, once, and the answer and the log tell the truth."""
import math
import re
import signal

import pytest

from rig import (INACTIVE, ONLINE, WRONG_SERIAL, Question, adu, bus, command, wait_for, words_of,
                 write_pdu)

BUSY, NO_ANSWER = 0x06, 0x0B
CFG_CH0, FILTER, P1_OFFSET, P1_GAIN, ZERO_P1 = 0x0206, 0x020A, 0x0380, 0x0382, 0xFF00
QUIET = "writes = on\npoll_ms = 600000"
PATIENT = "request_timeout_ms = 20000"

RELOADS = {
    "bus changed": ("retries = 2", "retries = 3"),
    "device changed": ("poll_ms = 600000", "poll_ms = 500000"),
    "device renamed": ("[device main1]", "[device tank]"),
    "device dropped": ("address = 1", "address = 2"),
}


@pytest.mark.parametrize("expected", ["serial = 7", ""], ids=["serial set", "any serial"])
def test_zero_does_not_reach_a_device_that_the_gateway_saw_swapped_during_the_question(
        rig, expected):
    sim, gateway = rig.plant("1:5.20,P1=1,serial=7", device=f"poll_ms = 50\n{expected}")
    question = Question(rig, "zero", "-c", gateway.path, "main1")
    sim.tell("replace 1:5.20,P1=2,serial=8")
    wait_for(lambda: gateway.state(1) == WRONG_SERIAL if expected else gateway.value(1) == 2)
    assert (question.agree(), sim.changes()) == (1, 0)


@pytest.mark.parametrize("way", ["gateway", "port"])
@pytest.mark.parametrize("model, arguments", [
    ("5.20", "zero"), ("5.20", "set P1_gain=2"), ("5.1", "set averaging=4"),
    ("5.20", "set-address --to 3"), ("dcx", "logger set-clock"),
    ("dcx", "logger start --interval 60"), ("dcx", "logger text --set well")])
def test_no_command_reaches_a_device_that_was_swapped_unseen_during_the_question(
        rig, model, arguments, way):
    if way == "gateway":
        sim, gateway = rig.plant(f"1:{model},serial=7", device=QUIET)
        target = ["-c", gateway.path, "main1"]
    else:
        sim = rig.sim(f"1:{model},serial=7")
        target = sim.device(1)
    words = arguments.split()
    verb = 2 if words[0] == "logger" else 1
    question = Question(rig, *words[:verb], *target, *words[verb:])
    # Unlike a replacement, this logger is awake, so does not lose the first frame.
    sim.tell("set 1 serial=8")
    assert (question.agree(), sim.changes()) == (1, 0)


@pytest.mark.parametrize("expected", ["serial = 7", ""], ids=["serial set", "any serial"])
@pytest.mark.parametrize("address, words", [(ZERO_P1, words_of(0)), (P1_GAIN, words_of(2)),
                                            (FILTER, [1])], ids=["F95", "F31", "F33"])
def test_no_write_reaches_a_device_that_was_swapped_without_a_restart(
        rig, address, words, expected):
    sim, gateway = rig.plant("1:5.20,serial=7", device=f"{QUIET}\n{expected}", settings=PATIENT)
    sim.await_silence()
    sim.tell("replace 1:5.20,serial=8,initialised=on")
    assert (gateway.wire.write(1, address, words), sim.changes()) == (NO_ANSWER, 0)


@pytest.mark.parametrize("model, warm_up_ms", [("dcx", 1000), ("dcx-ctd", 1500)])
def test_a_sleeping_logger_is_zeroed_only_once_it_has_measured(rig, model, warm_up_ms):
    sim, gateway = rig.plant(f"1:{model},P1=1", device=QUIET, settings=PATIENT)
    sim.await_silence(10.1)
    sim.tell("set 1 P1=3")
    assert gateway.wire.write(1, ZERO_P1, words_of(0)) == 0
    stored = sim.show(1)
    assert stored["zeroed_after_waking_ms"] >= warm_up_ms and stored["k64"] == -3


@pytest.mark.parametrize("model", ["5.20-5.50", "5.20-5.30", "5.20"])
def test_a_channel_that_a_write_switches_off_is_no_longer_served(rig, model):
    sim, gateway = rig.plant(f"1:{model},b2=1,b3=10,CH0=0", device=QUIET, settings=PATIENT)
    assert gateway.value(1, 0) == 0
    assert gateway.wire.write(1, CFG_CH0, [0, 10]) == 0 and sim.changes() == 1
    value = gateway.value(1, 0)
    assert value == NO_ANSWER or math.isnan(value)
    wait_for(lambda: gateway.quality(1, 0) == INACTIVE and gateway.state(1) == ONLINE)
    assert gateway.read(1, 0x1056, 1) == [0b10010]


@pytest.mark.parametrize("model", ["5.20", "5.1"])
def test_a_setting_that_is_acknowledged_as_held_reads_back_as_written(rig, model):
    sim, gateway = rig.plant(f"1:{model},b7=21", device=QUIET, settings=PATIENT)
    assert gateway.read(1, FILTER, 1) == gateway.read(1, 0x1151, 1) == [21]
    sim.tell("set 1 b7=3")
    assert gateway.wire.write(1, FILTER, [3]) == 0 and sim.changes() == 0
    assert gateway.read(1, FILTER, 1) == gateway.read(1, 0x1151, 1) == [3]


def test_a_float_that_the_device_rounds_is_written_once(rig):
    sim, gateway = rig.plant("1:5.20,rounds=on", device=QUIET, settings=PATIENT,
                             line="timeout_ms = 5000")
    answers = [gateway.wire.write(1, P1_OFFSET, words_of(0.1)) for _ in range(40)]
    assert sim.count(31) == 1 and answers == [0] * 40
    assert gateway.wire.write(1, P1_OFFSET, words_of(0.100001)) == 0 and sim.count(31) == 2


@pytest.mark.parametrize("edit", RELOADS)
def test_a_reload_does_not_refill_the_write_allowance_and_commands_need_none(rig, edit):
    sim, gateway = rig.plant("1:5.20", device=QUIET, settings=PATIENT,
                             line="retries = 2\ntimeout_ms = 1000")
    answers = [gateway.wire.write(1, P1_OFFSET, words_of(n)) for n in range(1, 34)]
    assert answers == [0] * 32 + [BUSY]
    for old, new in RELOADS[edit], reversed(RELOADS[edit]):
        gateway.edit(old, new)
        gateway.reload()
    gateway.await_state(ONLINE, 1)
    assert (gateway.wire.write(1, P1_OFFSET, words_of(50)), sim.changes()) == (BUSY, 32)
    command("set", "-c", gateway.path, "main1", "P1_offset=60", "--yes")
    assert sim.show(1)["k64"] == 60


@pytest.mark.parametrize("edit", RELOADS)
def test_a_zeroing_that_is_under_way_at_a_reload_is_answered_as_done(rig, edit):
    sim, gateway = rig.plant("1:5.20,P1=1", device=QUIET + "\nchannels = P1", settings=PATIENT,
                             line="retries = 2\ntimeout_ms = 5000")
    sim.await_silence()
    sim.tell("set 1 t1=400")
    request = write_pdu(ZERO_P1, words_of(0))
    gateway.wire.send(adu(1, request))
    wait_for(lambda: sim.count(95) == 1, pause=0.002)
    sim.tell("set 1 t1=0")
    gateway.edit(*RELOADS[edit])
    gateway.reload()
    assert gateway.wire.reply()[1] == request[:5]
    assert sim.count(95) == 1 and sim.show(1)["k64"] == -1


def test_a_write_that_was_sent_is_answered_by_its_deadline_and_not_as_busy(rig):
    sim, gateway = rig.plant("1:5.20,mute=95", device=QUIET, line="timeout_ms = 10000",
                             settings="request_timeout_ms = 2500")
    sim.await_silence()
    gateway.wire.socket.settimeout(7)
    assert (gateway.wire.write(1, ZERO_P1, words_of(0)), sim.count(95)) == (NO_ANSWER, 1)


def test_a_write_that_has_begun_and_is_answered_as_busy_is_never_sent(rig):
    sim, gateway = rig.plant("1:5.20", device=QUIET, line="timeout_ms = 10000",
                             settings="request_timeout_ms = 700")
    sim.await_silence(1)
    sim.process.send_signal(signal.SIGSTOP)
    gateway.wire.socket.settimeout(7)
    answer = gateway.wire.write(1, ZERO_P1, words_of(0))
    sim.process.send_signal(signal.SIGCONT)
    wait_for(lambda: isinstance(gateway.value(1, function=3), float))
    sim.await_silence()
    assert answer == NO_ANSWER or (answer, sim.changes()) == (BUSY, 0)


SCANS = {
    "not permitted": ("5.20", "", 1, FILTER, 1),
    "not writable": ("5.20", "writes = on", 1, 0x0204, 2),
    "to the gateway": ("5.20", "", 255, FILTER, 1),
    "not forwarded": ("modbus", "protocol = modbus", 1, 5, 1),
    "forwarded": ("modbus", "protocol = modbus\nwrites = on", 1, 5, 0),
}


def log_of_scans(rig, kind, values):
    """The lines about single writes and those with counts, once the gateway has ended."""
    model, device, unit, address, answer = SCANS[kind]
    gateway = rig.gateway(bus(rig.sim(f"1:{model}").port, (1, device),
                              settings="timeout_ms = 5000"), PATIENT)
    gateway.await_log("online")
    for value in values:
        with gateway.connect() as wire:
            assert wire.write(unit, address, [value]) == answer
    gateway.stop()
    lines = gateway.log.splitlines()
    counts = [line for line in lines if "more times" in line]
    return [line for line in lines if "write from" in line and line not in counts], counts


@pytest.mark.parametrize("kind", SCANS)
def test_a_write_that_is_repeated_on_every_scan_is_logged_once_and_then_counted(rig, kind):
    singles, counts = log_of_scans(rig, kind, [1] * 150)
    # At 10, at 100, and at the end.
    assert (len(singles), len(counts)) == (1, 3)


@pytest.mark.parametrize("kind", ["not permitted", "forwarded"])
def test_writes_of_changing_values_to_one_register_are_counted_after_a_dozen(rig, kind):
    singles, counts = log_of_scans(rig, kind, range(150))
    assert len(singles) == 12 and 1 <= len(counts) <= 3


def test_a_write_after_a_reload_never_goes_to_the_port_that_a_change_still_holds(rig):
    old, new = rig.sim("1:lex,t1=300", "2:modbus"), rig.sim("1:lex", "2:modbus")
    gateway = rig.gateway(bus(old.port, (1, QUIET), (2, "protocol = modbus\nwrites = on")), PATIENT)
    wait_for(lambda: gateway.state(1) == ONLINE and gateway.read(2, 0, 1) == [1000])
    with gateway.connect() as first:
        first.send(adu(1, write_pdu(P1_OFFSET, words_of(0.5, 1.5, 0.5, 1.5))))
        wait_for(lambda: old.count(31) == 1)
        gateway.edit(old.port + "\n", new.port + "\n")
        gateway.reload()
        wait_for(lambda: gateway.wire.write(2, 10, [4242]) == 0)
        assert first.reply()[1][0] == 16
    assert (old.count(16), new.count(16), old.count(31), new.count(31)) == (0, 1, 4, 0)


def test_a_station_that_a_reload_makes_anew_sees_all_of_a_change_that_was_under_way(rig):
    sim, gateway = rig.plant("1:5.20,t1=40,serial=7", device="writes = on", settings=PATIENT)
    with gateway.connect() as writer:
        writer.send(adu(1, write_pdu(0x1200 + 200, words_of(*[7.5] * 12))))
        wait_for(lambda: sim.count(31) >= 1)
        gateway.edit("writes = on", "writes = on\nserial = 7")
        gateway.reload()
        gateway.await_state(ONLINE, 1)
        assert gateway.value(1, 0x1200 + 222) == 7.5
        assert writer.reply()[1][0] == 16


def test_no_poll_comes_between_the_check_of_a_change_and_its_reading_back(rig):
    sim, gateway = rig.plant("1-2:lex,t1=100", device="writes = on\npoll_ms = 0",
                             settings=PATIENT + "\nlog_level = debug")
    # The first change after an identification waits for a twin's reply.
    for offset in 0.25, 0.5:
        assert gateway.wire.write(1, P1_OFFSET, words_of(offset)) == 0
    requests = re.findall(r"to (\d: F\d+)", gateway.log)
    last = len(requests) - requests[::-1].index("1: F31")
    assert requests[last - 3:last + 1] == ["1: F30", "1: F69", "1: F31", "1: F30"]


def test_a_value_that_is_close_to_the_old_one_is_still_written(rig):
    sim = rig.sim("1:5.20,k100=20261202")
    command("set", *sim.device(1), "k100=20261218", "--yes")
    assert sim.show(1)["k100"] == 20261218
    gateway = rig.gateway(bus(sim.port, (1, QUIET)), PATIENT)
    gateway.await_state(ONLINE, 1)
    for date in 20261220, 20261222:
        assert gateway.wire.write(1, 0x1200 + 200, words_of(date)) == 0
        assert sim.show(1)["k100"] == date


def test_writes_that_the_device_refuses_do_not_use_up_its_allowance(rig):
    sim, gateway = rig.plant("1:5.20,refuse=31:3", device=QUIET, settings=PATIENT)
    assert {gateway.wire.write(1, P1_OFFSET, words_of(1.5)) for _ in range(34)} == {3}
    sim.tell("set 1 refuse=off")
    assert gateway.wire.write(1, P1_OFFSET, words_of(1.5)) == 0


def test_a_sensor_that_early_firmware_lacks_is_not_zeroed(rig):
    sim, gateway = rig.plant("1:5.20-5.30", device=QUIET, settings=PATIENT)
    assert (gateway.wire.write(1, ZERO_P1 + 4, words_of(1)), sim.changes()) == (4, 0)


def test_refused_writes_do_not_crowd_the_news_of_a_device_out_of_the_log(rig):
    sim, gateway = rig.plant("1:5.20", device="poll_ms = 50")
    for number in [*range(60)] * 2:
        assert gateway.wire.write(1, 0x1200 + 2 * number, words_of(1)) == 1
    sim.tell("replace 1:5.20,serial=777")
    gateway.await_log("serial number 777 has taken the place")


def test_a_device_is_not_moved_onto_the_address_of_another_makers(rig):
    sim = rig.sim("1:5.20", "5:modbus")
    gateway = rig.gateway(bus(sim.port, (5, "protocol = modbus"), settings="discover = 1-2"))
    gateway.await_state(ONLINE, 1)
    refused = command("set-address", "-c", gateway.path, "main-1", "--to", 5, "--yes", status=1)
    assert "a configured device has the new address" in refused.stderr
    assert sim.changes() == 0


def test_a_device_moved_to_where_another_makers_used_to_be_is_treated_as_kellers(rig):
    sim = rig.sim("1:5.20,P1=1,serial=7", "5:modbus")
    gateway = rig.gateway(bus(sim.port, (1, "poll_ms = 50"), (5, "protocol = modbus")))
    gateway.await_state(ONLINE, 1)
    sim.tell("remove 5")
    gateway.configure(bus(sim.port, (1, "poll_ms = 50")))
    gateway.reload()
    command("set-address", "-c", gateway.path, "main1", "--to", 5, "--yes")
    sim.tell("replace 5:5.20,P1=2,serial=8")
    wait_for(lambda: gateway.value(1) == 2)
    assert (gateway.counter(1, 0x1054), sim.count(7)) == (8, 0)


def test_the_address_register_follows_a_move_of_a_device_that_is_reached_at_250(rig):
    sim = rig.sim("1:5.20")
    gateway = rig.gateway(bus(sim.port, 250))
    wait_for(lambda: gateway.read(1, 0x020D, 1) == [1])
    command("set-address", "-c", gateway.path, "main250", "--to", 7, "--yes")
    assert gateway.read(1, 0x020D, 1) == [7]
