import os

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
    """Gives a pty RTS and an RS485 mode; see tests/shim."""

    def __init__(self, directory):
        self.directory = directory
        directory.mkdir()
        (directory / "rts").touch()
        (directory / "rs485").write_bytes(b"\0")
        self.environment = os.environ | {
            "LD_PRELOAD": str(BUILD / "tests" / "serial_shim.so"),
            "SHIM_DIRECTORY": str(directory),
            "ASAN_OPTIONS": "verify_asan_link_order=0",
        }

    @property
    def rs485(self):
        return (self.directory / "rs485").read_bytes()[0]

    @rs485.setter
    def rs485(self, flags):
        with open(self.directory / "rs485", "r+b") as file:
            file.write(bytes([flags]))

    def switchings(self):
        """Each level that RTS was given, and when."""
        lines = (self.directory / "rts").read_text().splitlines()
        return [(int(level), float(time)) for level, time in map(str.split, lines)]


@pytest.fixture
def shim(tmp_path):
    return Shim(tmp_path / "shim")
