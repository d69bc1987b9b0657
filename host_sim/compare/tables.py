"""A comparison as rows of text, header first."""

from collections.abc import Sequence
from dataclasses import astuple, fields

from host_sim.compare.campaign import Comparison
from host_sim.compare.trial import Score

Rows = list[list[str]]

SCORE_HEADS = ["Mean", "RMSE", "Worst", "Sigma", "In 2 sigma"]


def score_cells(score: Score) -> list[str]:
    return [f"{score.mean:.2f}", f"{score.rmse:.2f}", f"{score.worst:.1f}", f"{score.sigma:.2f}", f"{score.inside:.0%}"]


def overall_rows(comparison: Comparison) -> Rows:
    """Error over all runs, and cost."""
    rows = [["Estimator", *SCORE_HEADS, "Step here, us", "Pico code, KB"]]
    for name, size in comparison.code_bytes.items():
        score = comparison.overall(name)
        rows.append([name, *score_cells(score), f"{score.step_us:.1f}", f"{size / 1024:.1f}"])
    return rows


def disturbance_rows(comparison: Comparison) -> Rows:
    """Mean (worst) error under each disturbance."""
    kinds = list(dict.fromkeys(kind for _, kind in comparison.runs))
    rows = [["Estimator", *kinds]]
    for name in comparison.code_bytes:
        scores = [comparison.score(name, kind) for kind in kinds]
        rows.append([name, *(f"{score.mean:.2f} ({score.worst:.1f})" for score in scores)])
    return rows


def run_rows(comparison: Comparison, log_names: Sequence[str]) -> Rows:
    """A row for each run, for a CSV file."""
    rows = [["estimator", "disturbance", "log", "run", *(item.name for item in fields(Score))]]
    for key, scores in comparison.runs.items():
        for index, score in enumerate(scores):
            log, run = divmod(index, len(scores) // len(log_names))
            rows.append([*key, log_names[log], str(run + 1), *(f"{value:.6g}" for value in astuple(score))])
    return rows
