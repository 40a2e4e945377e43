"""Write one release's fixtures from synthetic data, as `python make_fixtures.py release2`.

Run it under that release: commit fd4501e for release1, and e3e3ddc for release2.

Each archive holds `case.json` (the call), the input, `result/` (a saved result), `expected.npz`
(what the release computes from it) and any checkpoints, `finished/` and `unfinished/`.
The fixtures stand for users' files: add to them, and never remake them with a later release.
"""

import json
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import tifffile
from recorded import FIXTURES, call, columns_written, command_keys, derived, flat, public_api
from skimage.draw import polygon2mask
from skimage.filters import gaussian

import torchroth
from torchroth.inference import driver

SHORT = {"chains": 2, "warmup": 30, "draws": 10}


def egg(t, long=0.25, lobe=0.1):
    return (1 + long * np.cos(2 * t) + lobe * np.sin(3 * t)) * np.exp(1j * t)


def rows(name, z, **columns):
    return pd.DataFrame({"shape": name, "x": z.real, "y": z.imag, **columns})


def noisy(rng, z, sd=0.015):
    return z + sd * (rng.normal(size=len(z)) + 1j * rng.normal(size=len(z)))


def posed(rng, z):
    return rng.uniform(9, 12) * np.exp(1j * rng.uniform(0, 6)) * z + rng.uniform(30, 90) * (1 + 1j)


def around(rng, count, seen=1.0):
    return rng.permutation(np.arange(count) + rng.uniform(size=count)) * 2 * np.pi * seen / count


def clouds(rng):
    eggs = [rows(n, posed(rng, noisy(rng, egg(around(rng, 60))))) for n in ("007", "é/b")]
    return pd.concat([*eggs, rows("too few", np.array([0, 1j]))])


def groups(rng):
    tables = []
    for i in range(8):
        group, long = (("round", 0.2), ("long", 0.33))[i % 2]
        t = around(rng, 60, 0.75 if i == 0 else 1.0)
        z = egg(t, long + 0.02 * rng.normal(), 0.1 + 0.015 * rng.normal())
        tables.append(rows(f"cell {i}" if i else "gappy", posed(rng, noisy(rng, z)), group=group))
    return pd.concat(tables)


def polygons(rng):
    t = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    outlines = [egg(t, rng.normal(0.25, 0.03), rng.normal(0.1, 0.015)) for _ in range(4)]
    return pd.concat([rows(f"p{i}", posed(rng, z)) for i, z in enumerate(outlines)])


def blocks(rng):
    """Clouds too unlike in size to share a block, and a trace whose errors run on along it."""
    dense = np.linspace(0, 2 * np.pi, 700, endpoint=False)
    drift = gaussian(rng.normal(size=700), 2, mode="wrap")
    shapes = {
        "sparse": noisy(rng, egg(around(rng, 30), lobe=0), 0.03),
        "large": noisy(rng, egg(around(rng, 4900)), 0.04),
        "trace": egg(dense) * (1 + 0.03 * drift),
    }
    return pd.concat([rows(name, posed(rng, z)) for name, z in shapes.items()]).round(2)


def picture(rng):
    outline = 13 * egg(np.linspace(0, 2 * np.pi, 200))
    inside = sum(
        polygon2mask((48, 88), np.column_stack([z.imag, z.real]))
        for z in (outline + 23 + 24j, 1j * outline + 64 + 24j)
    )
    return (50 + 120 * gaussian(1.0 * inside, 1) + rng.normal(0, 5, inside.shape)).astype(np.uint8)


def study(rng):
    """Traces, a cloud and a broken trace, in two groups with dishes and a dose."""
    tables = []
    for i in range(12):
        group, long = (("round", 0.2), ("long", 0.33))[i % 2]
        t = np.sort(around(rng, 48, 0.75 if i == 0 else 1.0))
        z = egg(t, long + 0.02 * rng.normal(), 0.1 + 0.015 * rng.normal())
        z = noisy(rng, rng.permutation(z) if i == 5 else z, 0.004)
        columns = {"group": group, "replicate": f"dish {i % 4}", "dose": rng.uniform()}
        tables.append(rows(f"cell {i}" if i else "gappy", posed(rng, z), **columns))
    return pd.concat(tables)


def handed(rng):
    """Left and right forms of a shape that is not its own mirror image."""
    t = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    outlines = [egg(t, rng.normal(0.25, 0.02)) * (1 + 0.1 * np.sin(4 * t)) for _ in range(6)]
    outlines[::2] = np.conj(outlines[::2])
    return pd.concat([rows(f"h{i}", posed(rng, z)) for i, z in enumerate(outlines)])


def discs(rng):
    t = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    outlines = [egg(t, rng.normal(0, 0.03), rng.normal(0, 0.03)) for _ in range(8)]
    return pd.concat([rows(f"d{i}", posed(rng, z)) for i, z in enumerate(outlines)])


def closed(rng):
    """Few rows, of which the last repeats the first."""
    parts = (part for _, part in polygons(rng).groupby("shape"))
    return pd.concat(pd.concat([part, part[:1]]) for part in parts)


# `stop` is the sweep at which the unfinished checkpoint is cut short: in warm-up, or after it.
FIRST = {
    "independent": (clouds, {"model": "independent", "finished": True, "stop": 12}),
    "groups": (groups, {"finished": True, "stop": 35}),
    "polygons": (polygons, {"read": {"kind": "polygons", "pixel_size": 0.5}, "finished": True}),
    "blocks": (blocks, {"model": "independent", "finished": True}),
    "picture": (picture, {"model": "independent", "read": {"centres": [[23, 24], [64, 24]]}}),
    "map": (clouds, {"sampler": {"kind": "map", "chains": 1, "draws": 20}}),
}
SMALL = {"degrees": [1, 4, 16]}
SECOND = {
    "independent": (study, {"model": "independent", "finished": True, "stop": 35}),
    "groups": (study, {"read": {"covariates": ["dose"]}, "finished": True, "stop": 35}),
    "mirrored": (handed, {"model": SMALL | {"mirror": True, "scale": "keep"}, "finished": True}),
    "round": (discs, {"model": SMALL, "finished": True}),
    "closed": (closed, {"model": SMALL, "finished": True, "stop": 35}),
    "paper": (polygons, {"model": {"kind": "paper", "degrees": [1, 3, 8]}, "finished": True}),
    "picture": FIRST["picture"],
    "sweep": (
        clouds,
        {
            "model": "independent",
            "sampler": SHORT | {"kind": "paper"},
            "finished": True,
            "stop": 35,
        },
    ),
}
CASES = {"release1": FIRST, "release2": SECOND}


def interrupted(folder, stop):
    advance = driver.advance

    def until_stop(run, *others):
        if run.sweeps == stop:
            raise KeyboardInterrupt
        advance(run, *others)

    with patch.object(driver, "advance", until_stop), suppress(KeyboardInterrupt):
        call(folder, "unfinished", checkpoint_seconds=0)


def write_case(folder, make, case):
    source = make(np.random.default_rng(1))
    name = "input.tif" if isinstance(source, np.ndarray) else "input.csv"
    if name == "input.tif":
        tifffile.imwrite(folder / name, source)
    else:
        source.round(4).to_csv(folder / name, index=False)
    case = {"input": name, "read": {}, "model": "population", "sampler": SHORT} | case
    (folder / "case.json").write_text(json.dumps(case))
    result = call(folder, "finished" if case.get("finished") else None)
    if "stop" in case:
        interrupted(folder, case["stop"])
    result.save(folder / "result", report=False)
    for table in (folder / "result").glob("*.csv"):
        table.unlink()  # they repeat posterior.nc
    result = torchroth.load(folder / "result")
    expected = flat({"shapes": result.shapes, "curves": result.curves})
    expected["notices"] = np.array(result.notices, str)
    if result.population:
        for key, value in derived(result.population).items():
            expected[key] = value.astype(np.float32) if value.dtype.kind == "f" else value
    np.savez(folder / "expected.npz", **expected)
    return result


def main(release):
    written = {}
    for name, (make, case) in CASES[release].items():
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as saved:
            result = write_case(Path(folder), make, case)
            shutil.make_archive(str(FIXTURES / release / name), "zip", folder)
            print(name, result.notices, result.shapes["status"].tolist())
            if name in ("groups", "picture"):
                result.save(saved, export="all")
                written[name] = columns_written(Path(saved))
    interface = {"api": public_api(), "keys": command_keys(), "files": written}
    with (FIXTURES / release / "interface.json").open("w") as file:  # a line for each entry
        parts = (
            f'"{part}": {{\n'
            + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
            + "\n}"
            for part, entries in interface.items()
        )
        file.write("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1])
