"""What is served as good is right, and no device or deadline is lost to another's fault."""
import math
import signal
import time

import pytest

from rig import (GOOD, INACTIVE, NOT_READ, ONLINE, WRONG_SERIAL, adu, bus, command, floats_of,
                 read_pdu, wait_for, words_of)

BUSY, NO_PATH, NO_ANSWER = 0x06, 0x0A, 0x0B
FILTER, P1_GAIN, STATE = 0x020A, 0x0382, 0x1050
RARELY = "poll_ms = 600000"
FOREIGN = "protocol = modbus"


def await_right(gateway, unit, address, words, function=4):
    """Until the registers are right, they must be refused."""
    def is_right():
        got = gateway.read(unit, address, len(words), function)
        assert got in (words, BUSY, NO_ANSWER), hex(address)
        return got == words
    wait_for(is_right)


@pytest.mark.parametrize("reply_ms", [80, 300])
@pytest.mark.parametrize("event", [signal.SIGHUP, signal.SIGTERM, signal.SIGKILL],
                         ids=["reload", "restart", "crash"])
def test_a_reply_that_is_under_way_at_a_reload_or_restart_answers_no_later_request(
        rig, event, reply_ms):
    sim = rig.sim(f"1:modbus,t1={reply_ms}")
    sections = bus(sim.port, (1, FOREIGN), settings="retries = 2")
    gateway = rig.gateway(sections)
    for retries in 2, 3:
        await_right(gateway, 1, 10, [1010], 3)
        asked = sim.count(3)
        with gateway.connect() as other:
            other.send(adu(1, read_pdu(3, 20, 1)))
            wait_for(lambda: sim.count(3) > asked, pause=0.001)
            if event == signal.SIGHUP:
                gateway.edit(f"retries = {retries}", f"retries = {retries + 1}")
                gateway.reload()
            else:
                gateway.process.send_signal(event)
                assert gateway.process.wait() == (0 if event == signal.SIGTERM else -event)
                gateway = rig.gateway(sections)
            for register in range(30, 34):
                await_right(gateway, 1, register, [1000 + register], 3)
            if event == signal.SIGHUP:
                assert other.reply()[1] in (b"\x03\x02\x03\xFC", b"\x83\x06", b"\x83\x0B")


@pytest.mark.parametrize("old, new", [("retries = 2", "retries = 3"),
                                      ("writes = off", "writes = on"),
                                      ("[device main1]", "[device new]\naddress = 2\n"
                                                         "[device main1]")],
                         ids=["the bus", "the device", "a neighbour"])
def test_a_reload_keeps_the_values_of_a_device_that_is_still_the_same(rig, old, new):
    sim, gateway = rig.plant("1:5.20,P1=1", device=RARELY + "\nwrites = off", line="retries = 2")
    sim.await_silence()
    sim.tell("set 1 dead=on")
    gateway.edit(old, new)
    gateway.reload()
    assert gateway.value(1) == gateway.value(1, P1_GAIN) == 1


@pytest.mark.parametrize("expected", ["serial = 7", ""], ids=["serial set", "any serial"])
def test_a_device_swapped_between_polls_is_not_served_under_the_old_serial_number(rig, expected):
    sim, gateway = rig.plant("1:5.20,P1=1,serial=7",
                             device=f"poll_ms = 3000\nchannels = P1\n{expected}")
    sim.await_silence()
    polls = sim.count(73)
    wait_for(lambda: sim.count(73) > polls)
    sim.tell("replace 1:5.20,P1=99,k81=100,serial=8,initialised=on")

    def is_noticed():
        words = gateway.read(1, 0x1002, 0x54)
        value, state, serial = floats_of(words[:2])[0], words[STATE - 0x1002], words[-1]
        assert math.isnan(value) or (value, serial) == (1, 7) or (
            (value, serial) == (99, 8) and not expected), (value, serial)
        return state == WRONG_SERIAL if expected else value == 99
    wait_for(is_noticed)


def test_a_device_swapped_during_a_silence_gets_no_forwarded_read(rig):
    sim, gateway = rig.plant("1:5.20,P1=1,serial=7", device=RARELY + "\nserial = 7")
    sim.await_silence(2.5)
    sim.tell("replace 1:5.20,P1=99,k81=100,serial=8,initialised=on")
    assert gateway.value(1, function=3) == NO_ANSWER and sim.count(3) == 0


@pytest.mark.parametrize("refusal", ["100:3", "100:1", "100:2", "100:0", "100:3:3"])
@pytest.mark.parametrize("model", ["5.20-5.30", "5.1", "lex"])
def test_a_refusal_while_identifying_neither_adds_a_channel_nor_hides_one(rig, model, refusal):
    sim = rig.sim(f"1:{model},P1=1,P2=0,refuse_once={refusal}")
    gateway = rig.gateway(bus(sim.port, 1))

    def is_known():
        p1, p2 = gateway.read(1, 0x1021, 2)
        assert p1 in (GOOD, NOT_READ) and p2 in (INACTIVE, NOT_READ)
        return (p1, p2) == (GOOD, INACTIVE)
    wait_for(is_known)
    assert gateway.value(1) == 1 and math.isnan(gateway.value(1, 4))


@pytest.mark.parametrize("refusal", ["30:1", "30:2:1:1", "30:3:1:12", "30:0", "30:3:3:1", "32:1",
                                     "32:2:1:2", "32:3:1:7", "32:4", "32:3:3"])
def test_a_passing_refusal_leaves_no_wrong_coefficient_or_setting(rig, refusal):
    sim, gateway = rig.plant(f"1:5.20,b7=35,refuse_once={refusal}", "2:5.20,b7=35", device=RARELY)
    sim.await_silence()
    for address, count in (0x0200, 2), (0x0204, 8), (0x1100, 12), (0x036A, 118):
        await_right(gateway, 1, address, wait_for(
            lambda: isinstance(words := gateway.read(2, address, count), list) and words))
    assert gateway.read(1, FILTER, 1) == gateway.read(1, FILTER, 1, 3) == [35]
    assert gateway.value(1, P1_GAIN) == 1


@pytest.mark.parametrize("code", [1, 3])
@pytest.mark.parametrize("function, address, words",
                         [(30, P1_GAIN, words_of(1)), (32, 0x1107, [35])], ids=["F30", "F32"])
def test_a_documented_item_that_is_refused_is_not_known_yet_and_asked_for_with_back_off(
        rig, function, address, words, code):
    sim, gateway = rig.plant(f"1:5.20,b7=35,refuse={function}:{code}", device="poll_ms = 20",
                             settings="request_timeout_ms = 20000")
    assert gateway.read(1, address, len(words)) == NO_ANSWER
    assert gateway.read(1, FILTER, 1) == [35]
    wait_for(lambda: sim.count(73) > 100)
    # Without back-off, this wire carries thousands a second.
    assert sim.count(function) < 1000 and gateway.state(1) == ONLINE
    sim.tell("set 1 refuse=off")
    await_right(gateway, 1, address, words)


@pytest.mark.parametrize("queues", ["on", "off"])
@pytest.mark.parametrize("model, reply_ms", [("5.20", 80), ("5.21", 150), ("dcx", 300),
                                             ("lex", 450)])
def test_a_device_that_takes_its_documented_time_is_served(rig, model, reply_ms, queues):
    sim = rig.sim(f"1:{model},P1=1.5,t1={reply_ms},queues={queues}", paced=True)
    gateway = rig.gateway(bus(sim.port, (1, "channels = P1")))
    await_right(gateway, 1, 2, words_of(1.5))
    gateway.await_state(ONLINE, 1)
    # A master that stays one reply behind may catch up by luck, after dozens of attempts.
    assert sim.count(48) <= 10


@pytest.mark.parametrize("code", [0, 32, 255])
def test_any_exception_code_of_another_maker_is_an_answer(rig, code):
    sim = rig.sim("1:5.20", f"2:modbus,refuse=any:{code}", paced=True)
    gateway = rig.gateway(bus(sim.port, (1, "poll_ms = 20"), (2, FOREIGN)))
    wait_for(lambda: sim.count(73) >= 50 or sim.count(3) >= 50)
    assert sim.count(3) < 20
    assert gateway.wire.ask(2, read_pdu(3, 0, 1)) == bytes([0x83, code])


@pytest.mark.parametrize("function", [67, 92])
def test_a_logger_that_ignores_one_function_is_served_and_spares_its_neighbour(rig, function):
    sim = rig.sim(f"1:dcx,P1=1.5,ignore={function}", "2:5.20")
    gateway = rig.gateway(bus(sim.port, (1, "poll_ms = 1000"), (2, "poll_ms = 20")))
    await_right(gateway, 1, 2, words_of(1.5))
    wait_for(lambda: sim.count(function) > 0)
    ignored, polls = sim.count(function), sim.count(73, 2)

    def has_neighbour_had_its_polls():
        # Each costs the neighbour 26 polls.
        assert sim.count(function) - ignored <= 6
        return sim.count(73, 2) >= polls + 200
    wait_for(has_neighbour_had_its_polls)
    assert gateway.value(1) == 1.5 and gateway.state(1) == ONLINE


@pytest.mark.once
def test_a_logger_is_read_on_a_bus_whose_cycle_outlasts_its_waking(rig):
    sim = rig.sim("1:dcx,P1=1", "2-16:5.20")
    others = [(address, "poll_ms = 200\nchannels = P1") for address in range(2, 17)]
    gateway = rig.gateway(bus(sim.port, (1, "poll_ms = 15000\nchannels = P1"), *others,
                              settings="timeout_ms = 2000"))
    gateway.await_state(ONLINE, *range(1, 17))
    sim.tell("set 1 P1=2")
    # Slowing the bus only at the waking call spares the test one whole cycle.
    calls = sim.count(69, 1)
    wait_for(lambda: sim.count(69, 1) > calls)
    sim.tell("set 2-16 t1=800")
    wait_for(lambda: gateway.value(1) == 2)


def test_a_discovered_device_that_is_moved_leaves_its_old_address_to_the_next(rig):
    sim = rig.sim("1:5.20,P1=1,serial=7")
    gateway = rig.gateway(bus(sim.port, settings="discover = 1-3"))
    gateway.await_state(ONLINE, 1)
    command("set-address", "-c", gateway.path, "main-1", "--to", 3, "--yes")
    wait_for(lambda: gateway.value(3) == 1)
    assert gateway.value(1) == NO_PATH
    sim.tell("add 1:5.20,P1=2,serial=8")
    wait_for(lambda: gateway.value(1) == 2)
    assert gateway.value(3) == 1 and [gateway.counter(unit, 0x1054) for unit in (1, 3)] == [8, 7]


@pytest.mark.parametrize("model, device, pdu", [
    ("5.20", RARELY, read_pdu(3, 2, 2)), ("5.24", RARELY, read_pdu(4, 0x1200 + 2 * 200, 2)),
    ("modbus", FOREIGN, read_pdu(3, 2, 2))], ids=["FC3", "FC4", "another maker"])
def test_a_request_is_answered_by_its_deadline_when_the_device_dies(rig, model, device, pdu):
    sim = rig.sim(f"1:{model}")
    gateway = rig.gateway(bus(sim.port, (1, device), settings="timeout_ms = 10000"),
                          "request_timeout_ms = 700")
    gateway.await_log("online")
    sim.await_silence()
    sim.tell("set 1 dead=on")
    gateway.wire.socket.settimeout(7)
    asked_at = time.monotonic()
    assert gateway.wire.ask(1, pdu) in [bytes([pdu[0] | 0x80, code]) for code in (BUSY, NO_ANSWER)]
    assert time.monotonic() - asked_at > 0.6


def test_a_reply_that_misses_the_deadline_does_not_put_the_client_out_of_step(rig):
    sim, gateway = rig.plant("1:5.20,P1=1,TOB1=4", device=RARELY, line="timeout_ms = 10000",
                             settings="request_timeout_ms = 700")
    sim.await_silence()
    sim.process.send_signal(signal.SIGSTOP)
    gateway.wire.socket.settimeout(7)
    assert gateway.value(1, function=3) in (BUSY, NO_ANSWER)
    sim.process.send_signal(signal.SIGCONT)
    await_right(gateway, 1, 8, words_of(4), 3)
    gateway.wire.send(adu(1, read_pdu(4, STATE, 1), transaction=77))
    assert gateway.wire.reply() == (77, bytes([4, 2, 0, ONLINE]))


def test_a_client_that_keeps_asking_for_an_ignored_function_costs_the_device_nothing_else(rig):
    sim = rig.sim("1:5.20,P1=1.5,ignore=30", "2:5.20", paced=True)
    gateway = rig.gateway(bus(sim.port, 1, (2, "poll_ms = 0")), "request_timeout_ms = 20000")
    gateway.await_state(ONLINE, 1, 2)
    for _ in range(40):
        assert gateway.value(1, P1_GAIN) == NO_ANSWER
        assert wait_for(lambda: gateway.value(1, function=3) == 1.5)
    assert sim.count(30, 1) < 30


def test_a_logger_is_woken_however_long_the_timeout(rig):
    sim = rig.sim("1:dcx,P1=1.5")
    gateway = rig.gateway(bus(sim.port, 1, settings="timeout_ms = 10000"))
    wait_for(lambda: gateway.value(1) == 1.5)
