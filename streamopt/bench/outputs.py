"""Writes an experiment's CSV, Markdown, LaTeX and HTML files."""

from pathlib import Path

import pandas as pd

from streamopt.bench import report, scores, store
from streamopt.bench.results import Results
from streamopt.bench.tables import tabulate
from streamopt.errors import InputError
from streamopt.search.algorithms import label


def publish(results: Results) -> tuple[str, list[Path]]:
    """Write the CSV, Markdown, LaTeX and HTML files beside the runs. Returns the first table as text, and the paths."""
    if results.runs.empty:
        raise InputError(f"No run of {results.experiment.name} has finished. Run the experiment first.")
    tables = [tabulate(results, name) for name in scores.chosen(results.experiment.indicators)]
    texts = {
        "csv": _csv(results.runs),
        "md": "\n".join(table.markdown() for table in tables),
        "tex": "% Needs \\usepackage{booktabs,graphicx}\n" + "\n".join(table.latex() for table in tables),
        "html": report.page(results, tables),
    }
    paths = [results.folder / f"{results.experiment.name}.{suffix}" for suffix in texts]
    for path, text in zip(paths, texts.values(), strict=True):
        store.write(path, text.encode())
    return tables[0].markdown(), paths


def _csv(runs: pd.DataFrame) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    table = runs.assign(label=runs["algorithm"].map(label))
    for column in ("problem", "algorithm", "label"):
        table[column] = table[column].str.replace(r"^(?=\s*[=+\-@]|[\t\r])", "'", regex=True)
    return table.to_csv(index=False, lineterminator="\n")
