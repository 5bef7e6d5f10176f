"""What an operator can ask of the daemon, in the form that `ctl`, HTTP and MQTT share."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from chargectl.config.errors import InputError, printable
from chargectl.controller.shutoff.inhibit import InhibitId

_LONGEST_NAME = 80  # characters of a requester's name that the log and the status show


class OperatorRequest(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    by: Annotated[str, AfterValidator(lambda name: printable(name, _LONGEST_NAME))] = "ctl"

    @property
    def permits(self) -> bool:
        """Whether this could let a charger come on."""
        return isinstance(self, Resume | Reload | Forget)


class Ping(OperatorRequest):
    pass


class GetStatus(OperatorRequest):
    pass


class Stop(OperatorRequest):
    token: InhibitId | None = None  # its id, since the caller may store a copy
    wait: bool = True  # for the boards to answer


class Resume(OperatorRequest):
    pass


class Reload(OperatorRequest):
    config: str  # the file that the caller means, since a copy of it finds this daemon too


class Forget(OperatorRequest):
    board: str


class HoldRequest(OperatorRequest):
    id: str | Annotated[list[str], Field(min_length=1)]
    on: bool
    for_s: Annotated[int, Field(ge=0)] | Annotated[float, Field(ge=0)]

    @property
    def permits(self) -> bool:
        """Only a hold-off that begins does not."""
        return self.on or not self.for_s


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
