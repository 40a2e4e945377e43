"""Write a result's folder: the draws and tables first, so that nothing later can lose them."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd

from torchroth._util.memory import release_freed_memory
from torchroth._util.text import input_headings
from torchroth.analysis.record import FitRecord
from torchroth.data.digest import run_identity
from torchroth.output.exports.landmarks import landmark_tps
from torchroth.output.exports.write import Exported, export
from torchroth.output.figures.drawing import bands_by_shape
from torchroth.output.folder import FIGURES, Folder, formats_for
from torchroth.output.lock import locked
from torchroth.output.netcdf import write_netcdf
from torchroth.output.report import sections
from torchroth.output.report.design_sections import design_sections, level_sections
from torchroth.output.report.kind_sections import kind_sections
from torchroth.output.report.page import Rendered, render, report_text
from torchroth.output.report.section import Section
from torchroth.output.report.study_sections import study_sections
from torchroth.output.tables import PopulationTables
from torchroth.process.stored import FILE_NAME as PROCESS_FILE
from torchroth.process.stored import process_text


def save(
    result: FitRecord,
    path: Path,
    formats: str | Iterable[str] | None,
    report: bool,
    overwrite: bool,
) -> Exported:
    formats = formats_for(result.batch, formats)
    run = run_identity(result.batch, result.settings)
    with locked(path):
        folder = Folder(path, run, result.batch, formats, overwrite)
        _write_all(result, folder, formats, report)
    return Exported(tuple(path / name for name in folder.written), tuple(folder.notices))


def _write_all(result: FitRecord, folder: Folder, formats: Iterable[str], report: bool) -> None:
    folder.claim(["posterior.nc"])
    write_netcdf(result, folder.path / "posterior.nc")
    release_freed_memory()
    folder.remove_earlier_run()
    folder.write(_labelled({"curves.csv": result.curves, "shapes.csv": result.shapes}, result))
    if len(result.landmarks):
        folder.write(_labelled({"landmarks.csv": result.landmarks}, result))
        if "tps" in formats:
            folder.write({"landmarks.tps": landmark_tps(result.landmarks, result.batch).encode()})
    tables = PopulationTables.of(result.population) if result.population else None
    folder.write(_labelled(tables.files() if tables else {}, result))
    if result.population is not None:
        folder.write({PROCESS_FILE: process_text(result.population.process()).encode()})

    bands = bands_by_shape(result.curves)
    outlines = [(c, bands[c.name][:, :2]) for c in result.batch.clouds if c.name in bands]
    exported = export(outlines, result.batch.images, formats, folder.path, folder.claim)
    folder.notices += exported.notices
    _write_report(result, tables, folder, report)


def _labelled(tables: Mapping[str, pd.DataFrame], result: FitRecord) -> Mapping[str, pd.DataFrame]:
    """A table from the quick mode says so itself, since it may travel alone."""
    if not result.approximate:
        return tables
    return {
        name: table.rename(columns=input_headings(table, ["approximate"])).assign(approximate=True)
        for name, table in tables.items()
    }


def _write_sections(
    result: FitRecord,
    folder: Folder,
    what: str,
    make: Callable[[], Iterable[Section]],
    figures: bool,
) -> list[Rendered]:
    try:
        parts = [render(section) if figures else Rendered(section, {}) for section in make()]
    except (ValueError, ArithmeticError, RuntimeError) as error:
        # One figure that a degenerate fit cannot give should not cost the whole report.
        folder.notices.append(f"The results have no {what}: {error}")
        return []
    release_freed_memory()
    for section, images in parts:
        folder.write({f"{FIGURES}/{name}": png for name, png in images.items()})
        folder.write(_labelled(section.tables, result))
    return parts


def _write_report(
    result: FitRecord, tables: PopulationTables | None, folder: Folder, whole: bool
) -> None:
    """Unless `whole`, only the sections' tables."""
    written = partial(_write_sections, result, folder, figures=whole)
    gallery, before, after = [], [], []
    if whole:
        gallery += written("gallery", lambda: [sections.gallery_section(result)])
    if whole and result.batch.images:
        before += written("overlays", lambda: [sections.overlay_section(result)])
    if whole and tables:
        after += written("population", lambda: sections.population_sections(result, tables))
    after += written("modes or groups", lambda: study_sections(result))
    after += written("effects", lambda: design_sections(result))
    after += written("levels", lambda: level_sections(result, whole))
    after += written("classes", lambda: kind_sections(result))
    after += written("tracers", lambda: sections.tracing_sections(result))
    if whole:
        after += written("traces", lambda: [sections.convergence_section(result)])
        page = report_text(result, gallery, before, after, folder.notices)
        folder.write({"report.html": page.encode(errors="replace")})
