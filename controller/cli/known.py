"""What earlier runs have measured, for commands that plan on it."""

from pathlib import Path

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.controller.cli.loading import folder_of
from chargectl.controller.cli.output import warn
from chargectl.controller.storage.arrays import Arrays
from chargectl.controller.storage.blobs import DamagedBlob, unpack_arrays
from chargectl.controller.storage.live import read_live


def as_measured(config: Path, testbed: Testbed) -> tuple[Testbed, Arrays | None]:
    """The testbed with each sensor's measured consumption, and the learned model.

    A model other than `learned` asks for the file as it stands.
    """
    if testbed.radio.model != "learned":
        return testbed, None
    try:
        learned, estimates = (
            read_live(testbed, folder_of(config, testbed), key) for key in ("learned", "estimates")
        )
        if estimates:
            from chargectl.controller.storage.estimates import SavedEstimates, with_measured_consumption

            testbed = with_measured_consumption(testbed, SavedEstimates.unpack(estimates, "The stored state"))
        return testbed, unpack_arrays(learned) if learned else None
    except (InputError, DamagedBlob) as error:
        warn(f"what was learned is left out: {error}")
        return testbed, None
