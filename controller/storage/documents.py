"""A stored JSON document. Its fields are its keys on the disk, so none may be renamed or given a default."""

from typing import Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from chargectl.config.errors import refuse_if_later
from chargectl.controller.storage.blobs import DamagedBlob, pack_json, unpack_json


class SavedFields(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class SavedDocument(SavedFields):
    """A subclass lists the versions that it reads in a field `version`."""

    def pack(self) -> bytes:
        return pack_json(self.model_dump())

    @classmethod
    def unpack(cls, blob: bytes) -> Self:
        return cls.of(unpack_json(blob))

    @classmethod
    def of(cls, data: object) -> Self:
        if isinstance(data, dict) and type(version := data.get("version")) is int:
            refuse_if_later(
                "The stored state", version, max(get_args(cls.model_fields["version"].annotation))
            )
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            first = error.errors()[0]
            raise DamagedBlob(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
