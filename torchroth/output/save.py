"""Write a result's folder: the draws and tables first, so that nothing later can lose them."""

from collections.abc import Iterable
from pathlib import Path

from torchroth.output import exports
from torchroth.output.files import write_csv
from torchroth.output.folder import check_folder, run_identity, write_manifest
from torchroth.output.netcdf import write_netcdf
from torchroth.output.tables import PopulationTables
from torchroth.result import Result


def save(
    result: Result, folder: Path, formats: str | Iterable[str] | None, report: bool, overwrite: bool
) -> exports.Exported:
    formats = exports.check_formats(formats)
    run = run_identity(result.batch, result.settings)
    earlier = check_folder(folder, run, formats, overwrite)
    write_netcdf(result, folder / "posterior.nc")
    tables = {"curves.csv": result.curves, "shapes.csv": result.shapes}
    if result.population:
        tables |= PopulationTables.of(result.population).files()
    for name, table in tables.items():
        write_csv(table, folder / name)
    write_manifest(folder, run, [*earlier.files, "posterior.nc", *tables])
    return exports.Exported(tuple(folder / name for name in tables), ())
