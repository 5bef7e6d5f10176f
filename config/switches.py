"""The tables of a board that has no serial port: a plug's broker and messages, or a program's commands."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from chargectl.config.section import Section, url_with

CHANNEL, LEASE, PASSWORD = "{channel}", "{lease_s}", "{password}"
STEP, DEGREES = "{phase_step}", "{phase_deg}"


def names_a_step(text: str) -> bool:
    return STEP in text or DEGREES in text


def _check_words(value: object) -> list[str]:
    if not isinstance(value, list) or any(type(word) not in (str, int) for word in value):
        raise ValueError('should be a list with one word in each string, such as ["a", "b"]')
    return list(map(str, value))


def _check_pattern(pattern: str) -> str:
    try:
        re.compile(pattern.replace(CHANNEL, "1"))
    except re.error as error:
        raise ValueError(f"should be a regular expression ({error})") from None
    return pattern


Words = Annotated[list[str], BeforeValidator(_check_words)]
Pattern = Annotated[str, AfterValidator(_check_pattern)]


class Broker(Section):
    """How to reach a broker. It names where the secrets are and holds none, so it can be stored."""

    url: Annotated[str, AfterValidator(url_with("mqtt", "mqtts"))] = "mqtt://127.0.0.1:1883"
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class Messages(Section):
    command_topic: str = ""
    on: str = "ON"
    off: str = "OFF"
    state_topic: str = ""
    state_field: str = ""
    state_on: str = "ON"
    state_off: str = "OFF"
    ask_topic: str = ""
    ask: str = ""
    phase_topic: str = ""
    phase: str = STEP
    phase_state_topic: str = ""
    phase_state_field: str = ""
    phase_state: str = ""

    @property
    def expected_phase(self) -> str:
        """What the radio should report as its phase: by default, the number that it was sent."""
        return self.phase_state or (STEP if STEP in self.phase else DEGREES)


class Commands(Section):
    on: Words = Field(default_factory=list)
    off: Words = Field(default_factory=list)
    read: Words = Field(default_factory=list)
    phase: Words = Field(default_factory=list)
    phase_read: Words = Field(default_factory=list)
    phase_state: str = ""
    on_pattern: Pattern = r"(?i)^(1|on|true)$"
    off_pattern: Pattern = r"(?i)^(0|off|false)$"
    password_file: str | None = None
    password_env: str | None = None
    folder: str | None = None

    @property
    def expected_phase(self) -> str:
        return self.phase_state or (STEP if STEP in " ".join(self.phase) else DEGREES)
