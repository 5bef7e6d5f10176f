"""Which column of a table holds the ids."""

from chargectl.config.errors import InputError
from chargectl.config.tables.quantities import ID_COLUMNS, OTHER_ID_NAMES
from chargectl.config.tables.sheet import Sheet
from chargectl.config.units import column_key, squashed


def is_id_title(title: str) -> bool:
    return title == "#" or column_key(title) in ID_COLUMNS or bool(OTHER_ID_NAMES.fullmatch(squashed(title)))


def is_distinct(sheet: Sheet, column: int) -> bool:
    """Whether the column has no gaps and no repeats."""
    return len(set(sheet.cells(column))) == len(sheet.rows)


def claim_ids(sheet: Sheet, chosen: str | int | None) -> int | None:
    """The chosen column, or else the likeliest. None if no title suggests ids."""
    column = _likeliest(sheet) if chosen is None else _chosen(sheet, chosen)
    if column is not None:
        sheet.claim(column, "id")
    return column


def _chosen(sheet: Sheet, chosen: str | int) -> int:
    if isinstance(chosen, str):
        return sheet.titles.require(chosen)
    if not 1 <= chosen <= sheet.table.width:
        raise InputError(
            f"{sheet.path}: has no column {chosen}. Count id_column from 1 to {sheet.table.width}."
        )
    return chosen - 1


def _likeliest(sheet: Sheet) -> int | None:
    keys = {column: column_key(sheet.titles.names[column]) for column in sheet.free()}

    def rank(column: int) -> tuple[bool, int]:
        usual = ID_COLUMNS.index(keys[column]) if keys[column] in ID_COLUMNS else len(ID_COLUMNS)
        return column not in sheet.titles.named_outright, usual

    named = sorted((column for column in keys if is_id_title(sheet.titles.names[column])), key=rank)
    if len(named) > 1 and rank(named[0]) == rank(named[1]) and keys[named[0]] == keys[named[1]]:
        raise InputError(f'{sheet.path}: two columns are called "{keys[named[0]]}". Rename or remove one.')
    # A column that may or may not be the id, such as "mac", gives way to one with no gaps or repeats.
    sure = (column for column in named if is_distinct(sheet, column) or keys[column].endswith("id"))
    return next(sure, named[0] if named else None)
