"""What one Flower message carries: a header, and a part of an encoded request or reply."""

from dataclasses import dataclass, field, fields
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.errors import RefusalError

WIRE_VERSION = 3
# The first release did not name itself in its messages.
_FIRST_RELEASE = "0.1.0"
# No message carries more. A SuperLink holds several copies of each, so larger ones go in parts.
PART_BYTES = 28_000_000
# Each record of a message costs HTTP requests, so a small body travels in the header's.
_INLINE_BYTES = 4 << 20


class OtherReleaseError(RefusalError):
    """The other party's messages have another format."""

    def __init__(self, release: object, wire_version: int) -> None:
        super().__init__(
            f"One side runs release {release!s:.20} of flwr-vertical-gmm and the other "
            f"{__version__}, whose messages differ. Upgrade the older one."
        )
        self._wire_version = wire_version

    def reply(self) -> RecordDict:
        """The refusal, in the form that every release reads."""
        header = ConfigRecord({"version": self._wire_version, "refusal": str(self)})
        return RecordDict({"header": header})


@dataclass(frozen=True)
class Packet:
    """One message, as the strategy or a node reads it.

    Attributes:
        session: The strategy's random name for one fit or one batch of forecasts.
        fetch: Asks for `part` of the reply to `step`, and carries nothing.
        sender: In a reply, the node's name.
        refusal: In a reply, why the node did not take the step.
        kind: The value of that refusal's `Kind`.
    """

    session: str = ""
    purpose: str = ""
    step: int = 0
    part: int = 0
    parts: int = 1
    fetch: bool = False
    sender: str = ""
    refusal: str = ""
    kind: str = ""
    body: bytes = field(default=b"", repr=False)

    def content(self) -> RecordDict:
        header = {key: value for key, value in vars(self).items() if value not in ("", b"")}
        in_array = len(self.body) > _INLINE_BYTES
        if in_array:
            del header["body"]
        versions: dict[str, Any] = {"version": WIRE_VERSION, "release": __version__}
        content = RecordDict({"header": ConfigRecord(versions | header)})
        if in_array:
            # Flower streams an Array in chunks, but not the bytes of a ConfigRecord.
            array = Array(dtype="uint8", shape=(len(self.body),), stype="bytes", data=self.body)
            content["body"] = ArrayRecord({"bytes": array})
        return content

    @classmethod
    def of(cls, content: RecordDict) -> "Packet":
        header = dict(content.config_records.get("header", ConfigRecord()))
        version, release = header.pop("version", None), header.pop("release", _FIRST_RELEASE)
        if type(version) is int and version != WIRE_VERSION:
            raise OtherReleaseError(release, version)
        types = {each.name: each.type for each in fields(cls)}
        if version != WIRE_VERSION or any(type(v) is not types.get(k) for k, v in header.items()):
            raise RefusalError(
                "A message is not in this release's format. Run the same release everywhere."
            )
        if (array := content.array_records.get("body", ArrayRecord()).get("bytes")) is not None:
            header["body"] = array.data
        packet = cls(**header)  # type: ignore[arg-type]
        if len(packet.body) > PART_BYTES:
            raise RefusalError(f"A message exceeds {PART_BYTES:,} bytes. Send it in parts.")
        return packet


def count_parts(size: int) -> int:
    return max(1, -(-size // PART_BYTES))


def part_of(encoded: bytes, part: int) -> bytes:
    return encoded[part * PART_BYTES : (part + 1) * PART_BYTES]
