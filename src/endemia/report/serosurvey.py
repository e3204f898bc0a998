"""A fitted serosurvey as an HTML report: one file that needs no network."""

import os
from functools import partial
from pathlib import Path

from endemia.files import write_atomically
from endemia.inference.serology import wording
from endemia.inference.serology.community import MEANINGS
from endemia.inference.serology.result import Serology
from endemia.report.templating import pictured, template


def write_report(fit: Serology, path: str | os.PathLike[str]) -> None:
    caption = "The share testing positive at each age, and the fit. A level bar spans the ages that a point stands for."
    forces = pictured(partial(fit.plot, force=True), "The force of infection by age.") if len(fit.forces) > 1 else None
    page = template("serosurvey.html").render(
        fit=fit,
        wording=wording,
        meanings=MEANINGS,
        shares=pictured(fit.plot, caption),
        forces=forces,
        rows=zip(*fit.columns().values(), strict=True),
    )
    write_atomically(Path(path), page)
