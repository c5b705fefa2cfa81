"""Clients that misbehave get what the specification gives them, and cost the others nothing."""
import resource
import signal
import socket
import struct

import pytest

from rig import ONLINE, Wire, adu, bus, command, read_pdu, wait_for, words_of, write_pdu

P1 = read_pdu(4, 2, 2)
P1_REPLY = b"\x04\x04" + struct.pack(">f", 1.5)


@pytest.fixture
def gateway(rig):
    return rig.plant("1:5.20,P1=1.5", device="writes = on")[1]


def test_twenty_requests_in_one_segment_are_answered_in_order(gateway):
    with gateway.connect() as wire:
        wire.send(b"".join(adu(1, read_pdu(3 + n % 2, 2, 2), 500 + n) for n in range(20)))
        assert [wire.reply() for _ in range(20)] == [
            (500 + n, bytes([3 + n % 2]) + P1_REPLY[1:]) for n in range(20)]


def test_a_request_a_byte_at_a_time_gets_its_reply_in_one_piece(gateway):
    with gateway.connect() as wire:
        for byte in adu(1, P1, 0xABCD):
            wire.send(bytes([byte]))
            assert gateway.value(1) == 1.5
        assert wire.socket.recv(999) == adu(1, P1_REPLY, 0xABCD)


@pytest.mark.parametrize("pdu, exception", [
    (P1 + b"\0\0", 3), (P1[:3], 3), (b"\x04", 3), (read_pdu(3, 0, 0), 3), (read_pdu(4, 0, 126), 3),
    (read_pdu(3, 0xFFFF, 2), 2), (read_pdu(4, 0xFFFF, 126), 3), (read_pdu(1, 0, 1), 1),
    (b"\x00", 1), (b"\x49\x01", 1), (b"\x83\x02", 1), (b"\x08\x00\x01\x00\x00", 1), (b"\x08", 3),
    (b"\x2b\x0d\x00\x00", 1), (b"\x2b\x0e\x05\x00", 3), (write_pdu(0x0380, []), 3),
    (write_pdu(0x0380, [0, 0])[:-1], 3), (write_pdu(0xFFFF, [0, 0]), 2), (b"\x06\x02", 3),
], ids=lambda value: value.hex() if isinstance(value, bytes) else "")
def test_a_malformed_request_gets_its_exception_and_the_next_is_served(gateway, pdu, exception):
    with gateway.connect() as wire:
        wire.send(adu(1, pdu, 7) + adu(1, P1, 8))
        assert wire.reply() == (7, bytes([pdu[0] | 0x80, exception]))
        assert wire.reply() == (8, P1_REPLY)


def test_what_is_not_modbus_tcp_is_closed(gateway):
    for data in (b"GET / HTTP/1.1\r\n\r\n", b"\0\1\0\7\0\6\1" + P1, b"\0\1\0\0\0\0\1",
                 b"\0\1\0\0\0\1\1", b"\0\1\0\0\xff\xff\1" + P1):
        with gateway.connect() as wire:
            wire.send(adu(1, P1) + data)
            assert wire.reply() == (1, P1_REPLY) and wire.reply() is None
    assert gateway.log.count("not Modbus TCP") == 1


def test_clients_that_stall_or_leave_cost_nothing(gateway):
    before = gateway.descriptors()
    with gateway.connect() as silent:
        silent.send(adu(1, P1)[:9])
        for n in range(40):
            with gateway.connect() as leaving:
                leaving.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                                          struct.pack("ii", n % 2, 0))
                leaving.send(adu(1, read_pdu(3, 0x0300, 100)) * 3)
            assert gateway.value(1, function=3) == 1.5
    wait_for(lambda: gateway.descriptors() == before)


def test_a_client_that_closes_its_sending_half_still_gets_its_replies(gateway):
    with gateway.connect() as wire:
        wire.send(adu(1, read_pdu(3, 2, 2)) * 3)
        wire.socket.shutdown(socket.SHUT_WR)
        assert [wire.reply() for _ in range(4)] == [(1, b"\x03" + P1_REPLY[1:])] * 3 + [None]


def test_a_client_that_does_not_read_is_made_to_wait_and_loses_nothing(gateway):
    request = adu(1, read_pdu(4, 0x1000, 96))
    with gateway.connect() as wire:
        wire.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        wire.socket.settimeout(0.5)
        sent = 0
        with pytest.raises(TimeoutError):
            while sent < 10_000_000:
                sent += wire.socket.send((request * 100)[sent % len(request):])
        assert gateway.value(1) == gateway.value(1, function=3) == 1.5
        wire.socket.settimeout(30)
        assert all(len(wire.reply()[1]) == 194 for _ in range(sent // len(request)))


def test_at_max_clients_the_longest_idle_makes_way(rig):
    _, gateway = rig.plant("1:5.20,P1=1.5", settings="max_clients = 3")
    with gateway.connect() as older, gateway.connect() as idle:
        assert idle.ask(1, P1) == older.ask(1, P1) == gateway.wire.ask(1, P1)
        with gateway.connect() as new:
            assert new.ask(1, P1) == older.ask(1, P1) == P1_REPLY
            assert idle.reply() is None
    assert "raise max_clients" in gateway.log


def test_connections_have_keepalive(gateway):
    def has_keepalive_timer():
        rows = [line.split() for line in open("/proc/net/tcp")]
        return any(row[1].endswith(f":{gateway.port:04X}") and row[3] == "01"
                   and row[5].startswith("02:") for row in rows)
    assert wait_for(has_keepalive_timer)


def test_a_low_descriptor_limit_lowers_max_clients(rig):
    _, gateway = rig.plant("1:5.20,P1=1.5", preexec_fn=lambda: resource.setrlimit(
        resource.RLIMIT_NOFILE, (64, 64)))
    for _ in range(100):
        assert rig.enter_context(gateway.connect()).ask(1, P1) == P1_REPLY
    assert "leaves room for" in gateway.log


def test_running_out_of_descriptors_does_not_spin(rig, gateway):
    pid = gateway.process.pid
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (8, limits[1]))
    waiting = rig.enter_context(gateway.connect())
    cpu, samples = gateway.cpu_seconds(), gateway.read(1, 0x105E, 1)[0]
    wait_for(lambda: gateway.read(1, 0x105E, 1)[0] >= samples + 6, pause=0.2)
    assert gateway.cpu_seconds() - cpu < 0.5
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert waiting.ask(1, P1) == P1_REPLY


def test_a_greedy_client_starves_neither_another_nor_the_polls(rig):
    sim, gateway = rig.plant("1:5.20,P1=1.5,t1=5", device="poll_ms = 0")
    with gateway.connect() as greedy:
        greedy.send(adu(1, read_pdu(3, 8, 2)) * 2000)
        sim.tell("set 1 P1=2.5")
        wait_for(lambda: gateway.value(1) == 2.5)
        assert [gateway.value(1, function=3) for _ in range(10)] == [2.5] * 10
        assert sim.count(3) < 2000


def test_identical_waiting_reads_share_one_exchange(rig):
    sim, gateway = rig.plant("1:5.20,P1=1.5", device="poll_ms = 600000", line="timeout_ms = 10000",
                             settings="request_timeout_ms = 20000")
    wires = [rig.enter_context(gateway.connect()) for _ in range(16)]
    assert all(wire.ask(1, P1) == P1_REPLY for wire in wires)
    sim.process.send_signal(signal.SIGSTOP)
    for wire in wires:
        wire.send(adu(1, read_pdu(3, 2, 2)))
    assert gateway.value(1) == gateway.value(1) == 1.5
    sim.process.send_signal(signal.SIGCONT)
    assert [wire.reply()[1][1:] for wire in wires] == [P1_REPLY[1:]] * 16
    assert sim.count(3) <= 2


def test_a_request_that_the_bus_cannot_get_to_is_answered_busy(rig):
    sim, gateway = rig.plant("1:5.20,P1=1.5", device="poll_ms = 0\nmax_age_ms = 60000",
                             line="timeout_ms = 10000", settings="request_timeout_ms = 100")
    sim.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: gateway.counter(1, 0x1032) > 200)
    assert gateway.value(1, function=3) == 0x06
    assert gateway.value(1, function=4) == 1.5


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        return True
    except OSError:
        return False


def is_admitted(port, **options):
    with Wire(port, **options) as wire:
        wire.send(adu(255, b"\x08\0\0\0\0"))
        return wire.reply() is not None


@pytest.mark.parametrize("allow", ["127.0.0.0/30", "::ffff:127.0.0.1, ::ffff:127.0.0.3"])
def test_allow_admits_only_the_listed_addresses(rig, allow):
    _, gateway = rig.plant("1:5.20", settings=f"allow = {allow}")
    assert is_admitted(gateway.port, source="127.0.0.3")
    assert not is_admitted(gateway.port, source="127.0.0.4")
    assert "127.0.0.4" in gateway.log


@pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6 loopback")
@pytest.mark.parametrize("allow, ipv6", [("127.0.0.1, ::/127", True), ("127.0.0.1, ::2", False)])
def test_allow_with_ipv6_and_mapped_clients(rig, allow, ipv6):
    sim, port, mapped = rig.sim("1:5.20"), rig.free_port(), rig.free_port()
    gateway = rig.gateway(bus(sim.port, (1, f"listen = [::ffff:127.0.0.1]:{mapped}"),
                              settings=f"listen = [::1]:{port}"), f"allow = {allow}")
    gateway.await_log("listening", 3)
    assert is_admitted(port, host="::1") == ipv6
    assert is_admitted(mapped) and not is_admitted(mapped, source="127.0.0.2")


def test_sigterm_does_not_wait_for_the_bus(rig):
    sim, gateway = rig.plant("1:5.20", line="timeout_ms = 10000", device="poll_ms = 0")
    sim.tell("set 1 dead=on")
    wait_for(lambda: gateway.counter(1, 0x1032) > 100)
    gateway.wire.send(adu(1, read_pdu(3, 2, 2)))
    gateway.stop()
    assert "timeout" not in gateway.log and "hangs" not in gateway.log


def test_reload_keeps_clients_and_unchanged_buses(rig):
    one, two = rig.sim("1:5.20,P1=1"), rig.sim("2:5.20,P1=2", "3:5.20,P1=3")
    first = bus(one.port, 1, name="a")
    gateway = rig.gateway(first + bus(two.port, 2, name="b"))
    gateway.await_state(ONLINE, 1, 2)

    gateway.configure(first + "bogus = 1\n")
    gateway.reload()
    assert "gateway.conf:11: unknown key 'bogus'" in gateway.log and gateway.value(2) == 2

    port = rig.free_port()
    gateway.configure(bus(two.port, (3, f"listen = 127.0.0.1:{port}"), name="b") + first)
    gateway.reload()
    gateway.await_state(ONLINE, 3)
    assert [gateway.value(unit) for unit in (1, 2, 3)] == [1, 0x0A, 3]
    assert gateway.log.count("bus a: opened") == 1

    with gateway.connect(port) as wire, gateway.connect(source="127.0.0.2") as stranger:
        assert wire.read(9, 2) == stranger.read(3, 2) == words_of(3)
        gateway.configure(first, "allow = 127.0.0.1")
        gateway.reload()
        assert wire.reply() is None and stranger.reply() is None
    assert gateway.value(1) == 1


def test_a_request_on_a_bus_that_is_reloaded_gets_an_answer(rig):
    sim, gateway = rig.plant("1:5.20", line="timeout_ms = 10000", device="poll_ms = 0",
                             settings="request_timeout_ms = 60000")
    sim.tell("set 1 dead=on")
    with gateway.connect() as wire:
        wire.send(adu(1, read_pdu(3, 2, 2)))
        wait_for(lambda: gateway.counter(1, 0x1032) > 100)
        gateway.configure(bus(sim.port, 1))
        gateway.reload()
        assert wire.reply() == (1, b"\x83\x0a")


def test_a_port_that_is_taken_is_a_clear_failure(gateway):
    assert "is another gateway running?" in command("run", "-c", gateway.path, status=1).stderr
    assert gateway.value(1) == 1.5
