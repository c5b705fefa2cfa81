"""What systemd sees of the running gateway."""
import os
import socket

import pytest

from rig import ONLINE, PATIENCE, bus, wait_for


@pytest.fixture
def systemd(rig):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")
        listener.settimeout(PATIENCE)
        yield listener, {"NOTIFY_SOCKET": "@" + listener.getsockname()[1:].decode()}


def test_it_is_ready_without_its_adapter_and_reports_reload_and_stop(rig, systemd):
    listener, environment = systemd
    gateway = rig.gateway(bus(rig.directory / "none", 1), env=os.environ | environment)
    assert listener.recv(99) == b"READY=1"
    gateway.reload()
    gateway.stop()
    assert [listener.recv(99) for _ in range(3)] == [b"RELOADING=1", b"READY=1", b"STOPPING=1"]


def test_the_watchdog_is_not_fed_while_a_bus_thread_hangs(rig, shim, systemd):
    listener, environment = systemd
    stuck, sound = rig.sim("1:5.20"), rig.sim("2:5.20,P1=2")
    gateway = rig.gateway(
        bus(stuck.port, 1, settings="direction = rts") + bus(sound.port, 2, name="sound"),
        env=shim.environment | environment | {"WATCHDOG_USEC": "3000000"})
    gateway.await_state(ONLINE, 1, 2)
    assert [listener.recv(99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]

    (shim.directory / "hang").touch()
    gateway.await_log("a bus thread hangs")
    listener.setblocking(False)
    with pytest.raises(BlockingIOError):
        while listener.recv(99):
            pass
    polls = sound.count(73)
    wait_for(lambda: sound.count(73) >= polls + 4)
    with pytest.raises(BlockingIOError):
        listener.recv(99)
    assert (gateway.value(1), gateway.value(2)) == (0x0B, 2)
    gateway.stop()
