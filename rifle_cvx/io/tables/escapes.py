"""Keeping text as text. A leading apostrophe marks a cell that would otherwise be run or misread."""

from rifle_cvx.io.tables.numbers import TEXT_GAPS, is_number


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run this cell. Numbers and a bare sign are not formulas."""
    bare = text.strip()
    return bare.startswith(("=", "@", "+", "-")) and bare not in ("+", "-") and not is_number(bare)


def _needs_mark(text: str) -> bool:
    # Apostrophes are looked through, so that text which merely looks marked gets a mark of its own.
    bare = text.lstrip("'")
    return is_formula(bare) or bare != bare.strip() or bare == "." or (bare != "" and bare.lower() in TEXT_GAPS)


def escaped(text: str, *, formulas: bool = True) -> str:
    if not formulas and is_formula(text) and text == text.strip():
        return text
    return "'" + text if _needs_mark(text) else text


def unescaped(cell: str) -> str:
    """A cell's text, without its mark or else without the spaces around it."""
    if cell.startswith("'") and _needs_mark(cell[1:]):
        return cell[1:]
    return cell.strip()
