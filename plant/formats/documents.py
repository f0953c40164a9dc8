"""TOML documents that people edit, checked by pydantic, with every fault told in their terms."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails, InitErrorDetails

from plant.errors import InputError, shorten, suggestion
from plant.formats.files import decode, read_bytes

LARGEST_NUMBER = 1e18

Location = tuple[str | int, ...]
SectionT = TypeVar("SectionT", bound="Section")


class DocumentError(InputError):
    """A document has faults. `faults` holds one line for each, starting with its key."""

    def __init__(self, source: str, faults: Iterable[str]) -> None:
        self.source = source
        self.faults = tuple(faults)
        if len(self.faults) == 1:
            super().__init__(f"{source}: {self.faults[0]}")
        else:
            lines = "".join(f"\n  {fault}" for fault in self.faults)
            super().__init__(f"{source}: {len(self.faults)} faults{lines}")


def read_toml(path: Path, limit: int) -> dict[str, Any]:
    """Parse a TOML file of at most `limit` bytes."""
    data = read_bytes(path, limit)
    if (line := _foreign_line(data)) is not None:
        raise DocumentError(str(path), [f"line {line} is in an unknown code page; save as UTF-8"])
    # Text pasted from a page or a mail brings no-break spaces, which TOML does not allow.
    text = decode(data).replace("\u00a0", " ")
    try:
        return _united(tomllib.loads(text))
    except RecursionError:
        raise DocumentError(str(path), ["brackets are nested too deeply"]) from None
    except ValueError as error:
        raise DocumentError(str(path), [_syntax_fault(str(error), text)]) from None


def _foreign_line(data: bytes) -> int | None:
    """Western text has an accented letter here and there; other code pages have runs of them."""
    if data.isascii() or b"\0" in data:
        return None
    for number, line in enumerate(data.splitlines(), 1):
        code = line.partition(b"#")[0]
        if re.search(rb"[\x80-\xff]{4}", code) and "\ufffd" in code.decode(errors="replace"):
            return number
    return None


def _united(table: dict[str, Any]) -> dict[str, Any]:
    """To TOML, [Actions.keep] and [actions.replace] are in different tables; to us, in one."""
    united: dict[str, Any] = {}
    spelling: dict[str, str] = {}
    for key, value in table.items():
        first = spelling.setdefault(fold_key(key), key)
        known = united.get(first)
        if isinstance(known, dict) and isinstance(value, dict) and not known.keys() & value.keys():
            united[first] = known | value
        elif _is_tables(known) and _is_tables(value):
            united[first] = known + value
        else:
            united[key] = value
    return {key: _united(v) if isinstance(v, dict) else v for key, v in united.items()}


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _syntax_fault(message: str, text: str) -> str:
    if text.lstrip().startswith("{"):
        what = "a policy file" if '"cbsm-policy"' in text[:100] else "JSON"
        return f"is {what}, but a TOML file is wanted here, such as `cbsm init` writes"
    place = re.search(r"at line (\d+)", message)
    line = text.rstrip().split("\n")[-1] if place is None else text.split("\n")[int(place[1]) - 1]
    hints = (
        (r"[\u201c\u201d\u201e\u2018\u2019]", "use straight quotes"),
        (r"=\s*-?\d+,\d", "write decimals with a point, and no thousands separators"),
        (r"\d\s*%", "write percentages as fractions (0.95 for 95%)"),
        (r"[\s\[,=]-?\.\d", "put a zero before the decimal point"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"=\s*\d*[A-Za-z]", "put text in quotes"),
    )
    hint = next((f"; {hint}" for pattern, hint in hints if re.search(pattern, line)), "")
    return f"not valid TOML: {message} in {shorten(line.strip())}{hint}"


def fold_key(key: str) -> str:
    """The form in which keys are compared: letter case, hyphens and spaces do not count."""
    return re.sub(r"[\s-]+", "_", key.strip().casefold())


def faults_at(faults: Iterable[tuple[Location, str]]) -> ValidationError:
    """Several faults from one validator, each at its own place below the validator's key."""
    return ValidationError.from_exception_data(
        "document",
        [
            InitErrorDetails(type="value_error", loc=place, input=None, ctx={"error": message})
            for place, message in faults
        ],
    )


def _faults_of(error: ValidationError) -> list[tuple[Location, str]]:
    return [(details["loc"], _describe(details)) for details in error.errors()]


class Section(BaseModel):
    """A TOML table whose keys may be in any letter case. An unknown key is a fault."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def expand(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Spell out a table's short forms, before its values are checked."""
        return table

    @classmethod
    def key_faults(cls, table: Mapping[str, Any]) -> Iterable[tuple[Location, str]]:
        """Faults in which keys stand together; reported even when their values are wrong too."""
        return ()

    @model_validator(mode="wrap")
    @classmethod
    def _check_keys(cls, data: Any, validate: Any) -> Any:
        if not isinstance(data, dict):
            return validate(data)
        table: dict[str, Any] = {}
        faults: list[tuple[Location, str]] = []
        for typed, value in data.items():
            key = fold_key(str(typed))
            if key not in cls.model_fields:
                faults.append(((typed,), f"unknown key; {suggestion(key, cls.model_fields)}"))
            elif key in table:
                faults.append(((typed,), "is given twice; remove one"))
            else:
                table[key] = value
        table = cls.expand(table)
        faults += cls.key_faults(table)
        try:
            section = validate(table)
        except ValidationError as error:
            faults += _faults_of(error)
        if faults:
            raise faults_at(faults)
        return section


def validate(
    schema: type[SectionT], data: Mapping[str, Any], source: str, context: object = None
) -> SectionT:
    """Check a document, and raise one DocumentError that lists all its faults."""
    try:
        return schema.model_validate(dict(data), context=context)
    except ValidationError as error:
        faults = [f"{_name(place)}: {text}" if place else text for place, text in _faults_of(error)]
        raise DocumentError(source, faults) from None


def _name(place: Location) -> str:
    """("actions", "keep", "transition", "row 2") reads "actions.keep.transition, row 2"."""
    name = ""
    for part in place:
        if isinstance(part, int):
            name += f"[{part + 1}]"
        else:
            name += f", {part}" if re.match(r"(row|entry) \d", part) else f".{part}"
    return name.removeprefix(".")


def _describe(details: ErrorDetails) -> str:
    if details["type"] == "value_error":
        return str(details["ctx"]["error"])
    if details["type"] == "missing":
        return "is missing; add it"
    message = details["msg"].removeprefix("Input ")
    if details["type"] in ("model_type", "dict_type"):
        message = "should be a table of keys"
    elif details["type"] in ("list_type", "tuple_type"):
        message = "should be a list in square brackets"
    return f"{message}, not {shorten(details['input'])}"


def number(value: object) -> float:
    """A finite number. pydantic's own float would take true, "nan" and 1e999."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        remedy = "; write it without quotes, with a decimal point" * isinstance(value, str)
        raise InputError(f"should be a number, not {shorten(value)}{remedy}")
    if not abs(value) <= LARGEST_NUMBER:
        raise InputError(f"should be a finite number within {LARGEST_NUMBER:g} of zero")
    return float(value)


def format_up_to(newest: int) -> AfterValidator:
    """Annotates a file's format number."""

    def check(value: int) -> int:
        if not 1 <= value <= newest:
            raise InputError(f"is {value}, but this version reads format {newest}; upgrade cbsm")
        return value

    return AfterValidator(check)


def _word(value: object) -> object:
    return fold_key(value) if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(number)]
AnyCase = BeforeValidator(_word)
"""Annotates a Literal of lower-case words, so that they may be typed in any letter case."""
