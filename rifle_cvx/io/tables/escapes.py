"""Keeping text as text. A leading apostrophe marks a cell that would otherwise be run or misread."""

from rifle_cvx.io.tables.numbers import TEXT_MISSING_MARKERS, is_number


def is_formula(text: str) -> bool:
    """Return whether a spreadsheet would run this cell. Numbers and a bare sign are not formulas."""
    bare = text.strip()
    return bare.startswith(("=", "@", "+", "-")) and bare not in ("+", "-") and not is_number(bare)


def _needs_mark(text: str) -> bool:
    """Return whether the text would be run as a formula, lose its outer spaces, or be read as missing."""
    # Apostrophes are looked through, so that text which merely looks marked gets a mark of its own.
    bare = text.lstrip("'")
    looks_missing = bare == "." or (bare != "" and bare.lower() in TEXT_MISSING_MARKERS)
    return is_formula(bare) or bare != bare.strip() or looks_missing


def escaped(text: str, *, formulas: bool = True) -> str:
    """Add a leading apostrophe if the text needs one. With `formulas=False`, formulas are left unmarked."""
    if not formulas and is_formula(text) and text == text.strip():
        return text
    return "'" + text if _needs_mark(text) else text


def unescaped(cell: str) -> str:
    """Return a cell's text, without its mark or else without the spaces around it."""
    if cell.startswith("'") and _needs_mark(cell[1:]):
        return cell[1:]
    return cell.strip()
