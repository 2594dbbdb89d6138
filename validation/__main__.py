"""python -m validation STUDY --data DIR"""

from importlib import import_module
from pathlib import Path

import click

from validation.bench import Bench, Selection
from validation.datasets import Datasets

BENCHMARK = ("solver-speed", "file-speed", "fit-speed", "width", "growth", "streaming")
STUDIES = (
    *("guarantees", "agreement", "regression", "classification", "imputation", "theory", "intervals", "risk"),
    *("robustness", "set-levels", "weights", "glm", "draws", "limits", "mice-agreement", "interrupts"),
    *("realistic-prediction", "realistic-imputation"),
    *("paper-regression", "paper-imputation", "paper-classification"),
    *("classifier-speed", "declared-speed", "draw-speed", "runner-speed", "speed"),
    *BENCHMARK,
)
GROUPS = {"all": STUDIES, "benchmark": BENCHMARK}


def _selection(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> Selection:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write it as NAME=VALUE,VALUE")
    return {name: values.split(",") for name, values in (pair.split("=", 1) for pair in pairs)}


@click.command()
@click.argument("study", type=click.Choice([*STUDIES, *GROUPS]))
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="The data sets.")
@click.option("--quick", is_flag=True, help="A small run; without --data, on synthetic stand-ins.")
@click.option("--results", type=click.Path(path_type=Path), default=Path(__file__).parent / "results")
@click.option("--only", multiple=True, callback=_selection, help="Compute only these, as in method=mean,knn.")
@click.option("--redo", multiple=True, callback=_selection, help="Compute these again, as in method=default.")
def main(study: str, data: Path | None, quick: bool, results: Path, only: Selection, redo: Selection) -> None:
    """Run a study and print its tables. Results are kept as they finish, so a second run resumes."""
    if data is None and not quick:
        raise click.UsageError("give the folder of data sets with --data, or use --quick")
    folder = results / ("quick" if data else "stand-ins") if quick else results
    folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(Datasets(data), folder, quick, only, redo)
    for name in GROUPS.get(study, [study]):
        reported = len(bench.failures)
        report = import_module(f"validation.{name.replace('-', '_')}").run(bench)
        if failures := bench.failures[reported:]:
            report += "\n\nFailures, which the tables leave out:\n\n" + "\n".join(f"- {each}" for each in failures)
        (folder / f"{name}.md").write_text(report + "\n", encoding="utf-8")
        click.echo(f"## {name}\n\n{report}\n")
    if any(": PeerFailure: " not in each for each in bench.failures):
        raise click.ClickException("some replications failed; once that is mended, run them again with --redo")


if __name__ == "__main__":
    main()
