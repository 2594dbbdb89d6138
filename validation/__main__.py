"""The command that runs the studies: `python -m validation STUDY --data DIR`.

Each study is a module whose `run(bench)` returns its report in Markdown.
"""

from importlib import import_module
from pathlib import Path

import click

from validation.harness.bench import Bench, Selection
from validation.harness.datasets import Datasets

BENCHMARK = ("solver-speed", "file-speed", "fit-speed", "width", "growth", "streaming")
# The module of each study, by the study's name.
STUDIES = {
    "guarantees": "certificates.guarantees",
    "agreement": "certificates.agreement",
    "regression": "accuracy.regression",
    "classification": "accuracy.classification",
    "imputation": "accuracy.imputation",
    "theory": "inference.theory",
    "intervals": "inference.intervals",
    "risk": "inference.risk",
    "robustness": "accuracy.robustness",
    "set-levels": "inference.set_levels",
    "weights": "inference.weights",
    "glm": "accuracy.glm",
    "draws": "inference.draws",
    "limits": "inference.limits",
    "mice-agreement": "inference.mice_agreement",
    "interrupts": "runtime.interrupts",
    "realistic-prediction": "accuracy.realistic_prediction",
    "realistic-imputation": "accuracy.realistic_imputation",
    "paper-regression": "paper.regression",
    "paper-imputation": "paper.imputation",
    "paper-classification": "paper.classification",
    "classifier-speed": "benchmarks.classifier_speed",
    "declared-speed": "benchmarks.declared_speed",
    "draw-speed": "benchmarks.draw_speed",
    "runner-speed": "benchmarks.runner_speed",
    "speed": "benchmarks.speed",
    "solver-speed": "benchmarks.solver_speed",
    "file-speed": "benchmarks.file_speed",
    "fit-speed": "benchmarks.fit_speed",
    "width": "benchmarks.width",
    "growth": "benchmarks.growth",
    "streaming": "benchmarks.streaming",
}
GROUPS = {"all": tuple(STUDIES), "benchmark": BENCHMARK}


def _parse_selection(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> Selection:
    """Read the NAME=VALUE,VALUE arguments of `--only` or `--redo`."""
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write it as NAME=VALUE,VALUE")
    return {name: values.split(",") for name, values in (pair.split("=", 1) for pair in pairs)}


def _results_folder(results: Path, data: Path | None, quick: bool) -> Path:
    """Return where this run saves, so that quick runs never mix with full ones."""
    if not quick:
        return results
    return results / ("quick" if data else "stand-ins")


def _run_study(name: str, bench: Bench) -> str:
    """Run one study, and return its report with a list of its failures."""
    n_earlier_failures = len(bench.failures)
    report = import_module(f"validation.{STUDIES[name]}").run(bench)
    failures = bench.failures[n_earlier_failures:]
    if failures:
        report += "\n\nFailures, which the tables leave out:\n\n" + "\n".join(f"- {failure}" for failure in failures)
    return report


@click.command()
@click.argument("study", type=click.Choice([*STUDIES, *GROUPS]))
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="The data sets.")
@click.option("--quick", is_flag=True, help="A small run; without --data, on synthetic stand-ins.")
@click.option("--results", type=click.Path(path_type=Path), default=Path(__file__).parent / "results")
@click.option("--only", multiple=True, callback=_parse_selection, help="Compute only these, as in method=mean,knn.")
@click.option("--redo", multiple=True, callback=_parse_selection, help="Compute these again, as in method=default.")
def main(study: str, data: Path | None, quick: bool, results: Path, only: Selection, redo: Selection) -> None:
    """Run a study and print its tables. Results are kept as they finish, so a second run resumes."""
    if data is None and not quick:
        raise click.UsageError("give the folder of data sets with --data, or use --quick")
    folder = _results_folder(results, data, quick)
    folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(Datasets(data), folder, quick, only, redo)
    for name in GROUPS.get(study, [study]):
        report = _run_study(name, bench)
        (folder / f"{name}.md").write_text(report + "\n", encoding="utf-8")
        click.echo(f"## {name}\n\n{report}\n")
    # A peer that gives no answer is a result of the study, not a fault in it.
    if any(": PeerFailure: " not in failure for failure in bench.failures):
        raise click.ClickException("some replications failed; once that is mended, run them again with --redo")


if __name__ == "__main__":
    main()
