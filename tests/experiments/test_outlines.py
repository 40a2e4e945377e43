import numpy as np
import pandas as pd
import pytest

from torchroth.cli.command import main
from torchroth.experiments import groups_data as data


def test_two_plain_kinds_are_followed_told_apart_and_found(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for i in range(18):
        form = (data.pear, data.disc)[i % 2]
        z = data.posed(form(data.wobble(0.02, rng)), rng, 100)[::6]
        rows.append(pd.DataFrame({"shape": i, "group": form.__name__, "x": z.real, "y": z.imag}))
    pd.concat(rows).to_csv(tmp_path / "two.csv", index=False)
    given = f"experiment.tables=[{tmp_path / 'two.csv'}]", f"output={tmp_path / 'out'}"
    main(["experiment=outlines", "sampler=map", *given])
    fits, classes, clusters = (
        pd.read_csv(tmp_path / "out" / f"{part}.csv").iloc[0]
        for part in ("fits", "classes", "clusters")
    )
    assert fits["followed"] == classes["accuracy"] == classes["Fourier recipe"] == 1
    assert classes["coverage in the gap"] > 0.7
    assert clusters["adjusted Rand index"] == clusters["Fourier recipe"] == 1
    assert "| two | 18 | 2 | 100.0% |" in (tmp_path / "out" / "fits.md").read_text()


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("experiment.tables=[]", "needs experiment.tables"),
        ("experiment.parts=[speed]", "some of fits"),
        ("experiment.missing=0.9", "experiment.missing must be"),
        ("seed=1", "absent.csv"),
    ],
)
def test_bad_settings_are_named(argument, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(
            [
                "experiment=outlines",
                "experiment.tables=[absent.csv]",
                argument,
                f"output={tmp_path}",
            ]
        )
    assert message in capsys.readouterr().err
