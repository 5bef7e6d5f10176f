"""Choices that the testbed file and the command line share. `ctl stop` imports this, so keep it light."""

from typing import Literal

Goal = Literal["fill", "sustain"]
ModelWithoutFile = Literal["learned", "coherent", "additive"]
ModelName = Literal[ModelWithoutFile, "table"]
