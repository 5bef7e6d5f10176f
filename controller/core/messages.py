"""What passes between the core, which keeps the state, and the policy, which thinks."""

from dataclasses import dataclass, field
from typing import Self

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.arrays import Bools, Floats, Ints
from chargectl.model.learning.memory import Observations
from chargectl.model.limits import SetLimits
from chargectl.model.radio import Model


@dataclass(frozen=True)
class Situation:
    """The testbed as it will be at the next boundary. Safe to hand to another thread."""

    period: int
    round_period: int
    missing: Floats  # 0 for a sensor that is not to be planned for
    limits: SetLimits
    resting: Bools
    on: Bools
    observations: list[Observations]
    starving: Bools  # those that should get other sets tried
    probes: Ints  # how many such sets each sensor has had
    blind: bool  # the missing energy is that of silent sensors
    probed_last: bool
    whole: bool  # no charger is held off or on a degraded board


@dataclass(frozen=True)
class Knowledge:
    model: Model
    noise_j: Floats
    drain_w: Floats
    dead: dict[int, str] = field(default_factory=dict)  # charger -> the evidence
    phases: Floats | None = None  # radians to add to each charger, if the learner found them
    coherence: float = 1.0  # how much of Eq. 2's interference to believe

    @classmethod
    def fixed(cls, testbed: Testbed, model: str) -> Self:
        """Of a model that learns nothing."""
        noise_j = testbed.control.reading_noise * build.capacities(testbed)
        return cls(
            build.fixed_model(testbed, model),
            noise_j,
            build.drains(testbed),
            coherence=float(model == "coherent"),
        )


@dataclass(frozen=True)
class Proposal:
    on: Bools
    knowledge: Knowledge
    by: str  # a planner's name, or "probe"
    blind: bool = False
    probe_for: int | None = None
    periods_left: int | None = None
    hopeless: dict[int, str] = field(default_factory=dict)  # sensor -> why the model cannot fill it
    trouble: str | None = None  # why WGP stood in for the planner
