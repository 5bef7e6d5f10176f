"""What every part of a settings file shares: strict types, and errors in plain words."""

from collections.abc import Callable
from typing import Annotated, Any, get_args
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from chargectl.config.errors import Flaw, Place, suggest


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)


def _check_id(text: str) -> str:
    if not text or len(text) > 128 or not text.isprintable() or text != text.strip():
        raise ValueError("should be 1 to 128 printable characters, with no blank at either end")
    return text


def _check_position(position: list[float]) -> list[float]:
    if len(position) not in (2, 3) or max(map(abs, position)) > 1e7:
        raise ValueError("should be two or three coordinates in metres, such as [3.0, 4.0]")
    return position


Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]  # 7 is "7"
Id = Annotated[Name, AfterValidator(_check_id)]
Position = Annotated[list[float], AfterValidator(_check_position)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=0, le=10**9)]
Lowercase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


def flaws_of(error: ValidationError, root: type[BaseModel]) -> list[Flaw]:
    flaws = []
    for item in error.errors():
        place, kind = item["loc"], item["type"]
        if kind == "extra_forbidden":
            text = f"unknown key. {suggest(str(place[-1]), _keys_at(root, place[:-1]))}"
        elif kind == "missing":
            text = "is missing. Add it."
        else:
            wanted = item["msg"].removeprefix("Input ").removeprefix("Value error, ")
            wanted = wanted.partition(" after validation")[0]  # what follows repeats the input's length
            wanted = {"model_type": "should be a table of keys"}.get(kind, wanted)
            if kind == "string_type" and not isinstance(item["input"], dict | list):
                wanted = "should be text in quotes"
            secret = any(word in str(place[-1:]) for word in ("url", "password", "token"))
            text = f"{wanted}." if secret else f"{wanted}, not {repr(item['input'])[:60]}."
        flaws.append(Flaw(place, text))
    return flaws


def _keys_at(section: type[BaseModel], place: Place) -> list[str]:
    for key in place:
        if isinstance(key, str):
            kind: Any = section.model_fields[key].annotation
            while get_args(kind):
                kind = get_args(kind)[0]
            section = kind
    return [field.alias or key for key, field in section.model_fields.items()]


def url_with(*schemes: str) -> Callable[[str], str]:
    def check(url: str) -> str:
        try:
            parts = urlsplit(url)
            valid = parts.scheme in schemes and (parts.hostname or parts.scheme == "unix") and parts.port != 0
            (parts.hostname or "").encode("idna")
        except ValueError:
            valid = False
        if not valid:
            raise ValueError(f"should look like {schemes[0]}://host:port or {schemes[1]}://host:port")
        return url

    return check
