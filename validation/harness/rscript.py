"""Running R on frames. R and its packages are Debian's: r-cran-mice, r-cran-mitml and so on."""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import pandas as pd

# Every script starts with this R function, by which it hands frames back.
_GIVE = """
give <- function(...) {
  frames <- list(...)
  for (name in names(frames)) {
    write.csv(as.data.frame(frames[[name]]), file.path("given", name), row.names = FALSE, na = "")
  }
}
"""


class RError(RuntimeError):
    """The script failed. The message is R's."""


@cache
def has_r(*packages: str) -> bool:
    """Say whether R is installed, with all these packages."""
    if not shutil.which("Rscript"):
        return False
    try:
        run_r("\n".join(f"library({name})" for name in packages))
    except RError:
        return False
    return True


def run_r(
    script: str, tables: Mapping[str, pd.DataFrame] | None = None, *, timeout: float | None = None
) -> dict[str, pd.DataFrame]:
    """Run a script in an empty folder, and return the frames that it passes to `give(name = frame, ...)`.

    Each of `tables` is a data frame of that name in R, with its text as factors. Numbers return with 15 digits.
    """
    with tempfile.TemporaryDirectory() as folder:
        output_folder = Path(folder, "given")
        output_folder.mkdir()
        lines = [_GIVE]
        for name, table in (tables or {}).items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False, na_rep="NA")
            lines.append(f"{name} <- read.csv('{name}.csv', stringsAsFactors = TRUE, check.names = FALSE)")
        Path(folder, "script.R").write_text("\n".join([*lines, script]), encoding="utf-8")
        process = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, timeout=timeout)
        if process.returncode:
            raise RError(process.stderr.strip())
        csv_options = {"keep_default_na": False, "na_values": [""], "skip_blank_lines": False}
        return {path.name: pd.read_csv(path, **csv_options) for path in output_folder.iterdir()}
