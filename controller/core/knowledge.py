"""What is known of the room. A plan needs this, and nothing else of the core."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Floats
from chargectl.model.radio import Model


class MissingPower(NamedTuple):
    """The strongest evidence that a charger is dead."""

    sensor: int
    expected_w: float
    observed_w: float  # 0 for anything below the threshold
    threshold_w: float


@dataclass(frozen=True, kw_only=True)
class Knowledge:
    model: Model
    noise_j: Floats
    dead: dict[int, MissingPower] = field(default_factory=dict)  # by charger
    phases: Floats | None = None  # radians to add to each charger, if the learner found them
    observations: int = 0  # how many the model has learned from
    coherence: float = 1.0  # how much of Eq. 2's interference to believe
    surely_interferes: bool = False  # whether the readings, or a fixed model, rule out that powers just add

    def known_to_interfere(self, testbed: Testbed) -> bool:
        """Whether the readings show that the waves interfere, or the testbed file says so."""
        if testbed.radio.model == "learned":
            return bool(self.observations and self.surely_interferes)
        return self.model.name == "coherent"

    @classmethod
    def fixed(cls, testbed: Testbed, model: str) -> Self:
        """The knowledge that a model which learns nothing has from the testbed file."""
        return cls(
            model=build.fixed_model(testbed, model),
            noise_j=testbed.control.reading_noise * build.capacities(testbed),
            coherence=float(model == "coherent"),
            surely_interferes=model != "additive",
        )
