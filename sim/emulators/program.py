"""The switch behind an emulated command. Its program is `relay_program.py`."""

from chargectl.config.switches import STEP
from chargectl.sim.emulators.emulator import Emulator


class ProgramEmulator(Emulator):
    def take(self, data: bytes) -> tuple[int, bytes]:
        line, ended, _ = data.partition(b"\n")
        if not ended:
            return 0, b""
        match line.split():
            case [b"on", number, *seconds]:
                self.switch_on_for(int(number) - 1, float(seconds[0]) if seconds else None)
            case [b"off", number]:
                self.switch(int(number) - 1, False)
            case [b"phase", number, step]:
                self.phases[int(number) - 1] = {STEP: step.decode()}
            case [b"phase_read", number]:
                return len(line) + 1, b"%d\n" % self.step(int(number) - 1, 1)
            case [b"read", number]:
                return len(line) + 1, b"%d\n" % self.coils[int(number) - 1]
        return len(line) + 1, b"\n"
