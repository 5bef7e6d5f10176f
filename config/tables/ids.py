"""Which column of a table holds the ids."""

from chargectl.config.errors import InputError
from chargectl.config.tables.quantities import ID_COLUMNS, PLAIN_ID_TITLES, is_id_title
from chargectl.config.tables.sheet import Sheet
from chargectl.config.units import column_key


def is_distinct(sheet: Sheet, column: int) -> bool:
    """Whether the column has no gaps and no repeats."""
    return len(set(sheet.cells(column))) == len(sheet.rows)


def claim_ids(sheet: Sheet, chosen: str | int | None) -> int | None:
    """The chosen column, or else the likeliest. None if no title suggests ids."""
    column = _likeliest(sheet) if chosen is None else _chosen(sheet, chosen)
    if column is not None:
        is_plain = chosen is not None or column_key(sheet.titles.names[column]) in PLAIN_ID_TITLES
        sheet.claim(column, "id", guess="id" if sheet.is_guess(column, is_plain) else None)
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
        raise sheet.table.repeated_title(keys[named[0]])
    # A column that may or may not be the id, such as "mac", gives way to one with no gaps or repeats.
    sure = (column for column in named if is_distinct(sheet, column) or keys[column].endswith("id"))
    return next(sure, named[0] if named else None)
