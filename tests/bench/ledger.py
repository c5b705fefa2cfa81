"""The soak's writes, and what a simulated device may hold, and have been sent, after them."""
import struct

from rig import adu, floats_of, words_of, write_pdu

P2_OFFSET, P2_OFFSET_NAME, ZERO_P1, FOREIGN_REGISTER = 0x0384, "k66", 0xFF00, 99
STORE, ZERO, FOREIGN_STORE = 31, 95, 6
CHANGES = (6, 16, 31, 33, 36, 66, 93, 95, 101, 170)
# Any other exception says that the device was left alone.
UNCERTAIN = (0x04, 0x0B)


class Ledger:
    """For one device, from when it is connected. The checks return the faults that they find."""

    def __init__(self, sim, address, is_foreign=False, is_stranger=False):
        self.sim, self.address = sim, address
        self.is_foreign, self.is_stranger = is_foreign, is_stranger
        self.may_hold = {1000 + FOREIGN_REGISTER if is_foreign else 0}
        self.fewest, self.most = dict.fromkeys(CHANGES, 0), dict.fromkeys(CHANGES, 0)
        self.value, self.has_confirmed = 2000, False

    def request(self, chance):
        """The function that the device should get, and the write that asks for it."""
        if not self.is_foreign and chance.random() < 0.25:
            return ZERO, adu(self.address, write_pdu(ZERO_P1, words_of(0)))
        # A PLC writes the same value again and again.
        self.value += chance.random() < 0.75
        if self.is_foreign:
            return FOREIGN_STORE, adu(self.address, struct.pack(">BHH", 6, FOREIGN_REGISTER,
                                                                self.value))
        return STORE, adu(self.address, write_pdu(P2_OFFSET, words_of(self.value)))

    def enter(self, function, exception):
        """The answer to request(); an exception of 0 for success."""
        if self.is_stranger:
            return [] if exception else [f"unit {self.address}: a write to a stranger succeeded"]
        if exception and exception not in UNCERTAIN:
            return []
        may_be_held = function == STORE and self.value in self.may_hold
        is_held = may_be_held and len(self.may_hold) == 1
        self.most[function] += not is_held
        self.fewest[function] += not exception and not may_be_held
        if function != ZERO:
            self.has_confirmed |= not exception
            self.may_hold = {self.value} | (self.may_hold if exception else set())
        return []

    def audit(self):
        """Against the device itself."""
        counts = self.sim.counts(self.address)
        faults = [f"unit {self.address}: got F{code} {counts.get(f'F{code}', 0)} times, not "
                  f"{self.fewest[code]} to {self.most[code]}" for code in CHANGES
                  if not self.fewest[code] <= counts.get(f"F{code}", 0) <= self.most[code]]
        if self.is_foreign:
            return faults
        return faults + self.compare("holds", self.sim.show(self.address)[P2_OFFSET_NAME])

    def read_back(self, gateway):
        """Against what the gateway serves."""
        words = (gateway.read(self.address, FOREIGN_REGISTER, 1, 3) if self.is_foreign
                 else gateway.read(self.address, P2_OFFSET))
        # Until it is written to, the gateway may rightly remember the device that was there before.
        if isinstance(words, int) or not self.has_confirmed:
            return []
        return self.compare("reads", words[0] if self.is_foreign else floats_of(words)[0])

    def compare(self, verb, value):
        return [] if value in self.may_hold else [
            f"unit {self.address}: {verb} {value}, not one of {sorted(self.may_hold)}"]
