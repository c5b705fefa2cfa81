import os
from pathlib import Path

import pytest
from pymodbus.client import ModbusTcpClient

from rig import BUILD, PATIENCE, Rig


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


@pytest.fixture
def modbus(rig):
    """Connects pymodbus to a gateway."""
    def connect(gateway):
        client = ModbusTcpClient("127.0.0.1", gateway.port, timeout=PATIENCE, retries=0)
        rig.callback(client.close)
        assert client.connect()
        return client
    return connect


class Shim:
    """Makes libserialport take a pty for a USB adapter; see tests/shim."""

    def __init__(self, directory):
        self.directory = directory
        (directory / "tty" / "pts").mkdir(parents=True)
        self.environment = os.environ | {
            "LD_PRELOAD": str(BUILD / "tests" / "serial_shim.so"),
            "SHIM_DIRECTORY": str(directory),
            "ASAN_OPTIONS": "verify_asan_link_order=0",
        }

    def adopt(self, port):
        name = Path(port).resolve().relative_to("/dev")
        (self.directory / "tty" / name).symlink_to("../../devices/platform/serial/tty/ttyS9")

    def calls(self, name):
        lines = (self.directory / "calls").read_text().splitlines()
        return [int(line.split()[1]) for line in lines if line.startswith(name + " ")]


@pytest.fixture
def shim(tmp_path):
    return Shim(tmp_path / "shim")
