"""The USB boards: LCUS, Numato, KMTronic, Denkovi and Devantech."""

import re

from chargectl.sim.emulators.emulator import Emulator


class LcusEmulator(Emulator):
    """The board's `status` picks the firmware."""

    def take(self, data: bytes) -> tuple[int, bytes]:
        form = self.board.status or "auto"
        if data[0] == 0xFF and form in ("auto", "text"):
            return 1, b"".join(
                b"CH%d: %b\r\n" % (n, b"ON" if on else b"OFF") for n, on in enumerate(self.coils, 1)
            )
        if data[0] != 0xA0:
            return 1, bytes(self.coils) if (data[0], form) == (0xFF, "binary") else b""
        if len(data) < 4:
            return 0, b""
        _, number, operation, total = data[:4]
        if sum(data[:3]) % 256 != total or not 1 <= number <= self.channels:
            return 1, b""
        if operation < (4 if form == "extended" else 2):
            self.switch(number - 1, bool(operation & 1))
        report = bytes([0xA0, number, self.coils[number - 1]])
        return 4, report + bytes([sum(report)]) if form == "extended" and operation >= 2 else b""


class NumatoEmulator(Emulator):
    forgets_torn_frames = False

    def take(self, data: bytes) -> tuple[int, bytes]:
        line, ended, _ = data.partition(b"\r")
        if not ended:
            return 0, b""
        result = b""
        if match := re.fullmatch(rb"relay (on|off|read) (\d\d|[0-9A-V])", line):
            channel = int(match[2], 10 if len(match[2]) == 2 else 32)
            if match[1] != b"read":
                self.switch(channel, match[1] == b"on")
            elif channel < self.channels:
                result = b"on\n\r" if self.coils[channel] else b"off\n\r"
        elif match := re.fullmatch(rb"relay writeall ([0-9a-fA-F]+)", line):
            self.switch_mask(int(match[1], 16))
        elif line == b"relay readall":
            result = b"%0*X\n\r" % (max(2, -(-self.channels // 4)), self.mask)
        return len(line) + 1, line + b"\n\r" + result + b">"


class KmtronicEmulator(Emulator):
    def take(self, data: bytes) -> tuple[int, bytes]:
        if data[0] != 0xFF:
            return 1, b""
        if len(data) < 3:
            return 0, b""
        number, operation, unit = data[1], data[2], self.board.unit
        on_a_bus = (self.board.status or "").startswith("rs485")
        if on_a_bus and number == 0xA0 + unit:
            return 3, data[:2] * (self.board.status == "rs485-header") + bytes(self.coils).ljust(8, b"\0")
        if not on_a_bus and (number, operation, unit) == (9, 0, 1):
            return 3, bytes(self.coils)
        if operation == 3 and 1 <= number <= self.channels:
            return 3, data[:2] + bytes([self.coils[number - 1]])
        if operation < 2:
            self.switch(number - 1 - 8 * (unit - 1), bool(operation))
        return 3, b""


class DenkoviEmulator(Emulator):
    def take(self, data: bytes) -> tuple[int, bytes]:
        match = re.match(rb"(?:(ask|on|off)|(\d\d)([+-])|x(..))//", data, re.DOTALL)
        if not match:
            return int(len(data) >= 5), b""
        word, number, sign, mask = match.groups()
        if word == b"ask":
            return 5, int(f"{self.mask:016b}"[::-1], 2).to_bytes(2)
        if number:
            self.switch(int(number) - 1, sign == b"+")
        else:
            self.switch_mask(int(f"{int.from_bytes(mask):016b}"[::-1], 2) if mask else -(word == b"on"))
        return match.end(), match[0]


class DevantechEmulator(Emulator):
    forgets_torn_frames = False

    def take(self, data: bytes) -> tuple[int, bytes]:
        command = data[0]
        if command == 0x5C:
            if len(data) < 2:
                return 0, b""
            self.switch_mask(data[1])
            return 2, b""
        if command in (0x64, 0x6E):
            self.switch_mask(-(command == 0x64))
        elif 0x65 <= command <= 0x76:
            self.switch((command - 0x65) % 10, command < 0x6E)
        return 1, {0x5A: b"\x08\x01", 0x5B: bytes([self.mask])}.get(command, b"")
