"""What an operator can ask of the daemon, in the form that `ctl`, HTTP and MQTT share."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, AliasChoices, BaseModel, ConfigDict, Field, ValidationError

from chargectl.config.errors import InputError, printable, suggest

_LONGEST_NAME = 80  # characters of a requester's name that the log and the status show


class OperatorRequest(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    by: Annotated[str, AfterValidator(lambda name: printable(name, _LONGEST_NAME))] = "ctl"


class Ping(OperatorRequest):
    pass


class GetStatus(OperatorRequest):
    pass


class Stop(OperatorRequest):
    stored: bool = False  # the caller has already written it to the state folder


class Resume(OperatorRequest):
    pass


class Reload(OperatorRequest):
    config: str  # the file that the caller means, since several daemons may share a state folder
    # Several daemons first all try the file, and then all take it up, so that they keep the same limits.
    step: Literal["both", "try", "take up"] = "both"


class Forget(OperatorRequest):
    board: str


class HoldRequest(OperatorRequest):
    id: str | Annotated[list[str], Field(min_length=1)] = Field(validation_alias=AliasChoices("id", "ids"))
    on: bool
    for_s: int | float

    @property
    def permits(self) -> bool:
        """Whether this could let a charger come on. A length of 0 could, since it ends any hold off."""
        return self.on or not self.for_s

    def chargers(self, known: Sequence[str]) -> list[str]:
        """The ids that are meant. "all" means every charger, unless one has that very id."""
        names = [self.id] if isinstance(self.id, str) else list(dict.fromkeys(self.id))
        if names == ["all"] and "all" not in known:
            return list(known)
        for name in names:
            if name not in known:
                raise InputError(f'There is no charger "{name[:128]}". {suggest(name, known)}')
        return names


_KINDS: dict[str, type[OperatorRequest]] = {
    "ping": Ping,
    "status": GetStatus,
    "stop": Stop,
    "resume": Resume,
    "hold": HoldRequest,
    "forget": Forget,
    "reload": Reload,
}
_HOLD_FORM = 'A hold should be like {"id": "c1", "on": true, "for_s": 60}. "id" may be a list, or "all".'


def parse_request(message: Mapping[str, Any]) -> OperatorRequest:
    if (kind := _KINDS.get(str(message.get("command")))) is None:
        raise InputError("There is no such command. Use stop, resume, hold, forget, reload or status.")
    try:
        return kind.model_validate(message)
    except ValidationError as error:
        if kind is Stop:  # a stop is obeyed even if its details are malformed
            return Stop()
        first = error.errors()[0]
        raise InputError(
            _HOLD_FORM if kind is HoldRequest else f"{first['loc'][0]}: {first['msg']}."
        ) from None
