"""What one Flower message carries: a header, and a part of an encoded request or reply."""

from dataclasses import dataclass, field, fields

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from flwr_vertical_gmm.errors import RefusalError

WIRE_VERSION = 1
# No message carries more. A SuperLink holds several copies of each, so larger ones go in parts.
PART_BYTES = 28_000_000

TRAIN, EVALUATE, QUERY = "train", "evaluate", "query"


@dataclass(frozen=True)
class Packet:
    """One message, as the strategy or a node reads it.

    Attributes:
        session: The strategy's random name for one fit or one batch of forecasts.
        fetch: Asks for `part` of the reply to `step`, and carries nothing.
        sender: In a reply, the node's name.
        refusal: In a reply, why the node did not take the step.
    """

    session: str = ""
    purpose: str = ""
    step: int = 0
    part: int = 0
    parts: int = 1
    fetch: bool = False
    sender: str = ""
    refusal: str = ""
    body: bytes = field(default=b"", repr=False)

    def content(self) -> RecordDict:
        header = {key: value for key, value in vars(self).items() if key != "body" and value != ""}
        content = RecordDict({"header": ConfigRecord({"version": WIRE_VERSION, **header})})
        if self.body:
            # Flower streams an Array in chunks, but not the bytes of a ConfigRecord.
            array = Array(dtype="uint8", shape=(len(self.body),), stype="bytes", data=self.body)
            content["body"] = ArrayRecord({"bytes": array})
        return content

    @classmethod
    def of(cls, content: RecordDict) -> "Packet":
        header = dict(content.config_records.get("header", ConfigRecord()))
        types = {each.name: each.type for each in fields(cls) if each.name != "body"}
        if header.pop("version", None) != WIRE_VERSION or any(
            type(value) is not types.get(key) for key, value in header.items()
        ):
            raise RefusalError(
                "A message is not in this release's format. Run the same release everywhere."
            )
        array = content.array_records.get("body", ArrayRecord()).get("bytes")
        body = b"" if array is None else array.data
        if len(body) > PART_BYTES:
            raise RefusalError(f"A message exceeds {PART_BYTES:,} bytes. Send it in parts.")
        return cls(**header, body=body)  # type: ignore[arg-type]


def count_parts(size: int) -> int:
    return max(1, -(-size // PART_BYTES))


def part_of(encoded: bytes, part: int) -> bytes:
    return encoded[part * PART_BYTES : (part + 1) * PART_BYTES]
