import pandas as pd
import pytest

from torchroth.cli import main


def test_a_small_calibration_ranks_each_truth(tmp_path):
    sizes = ["experiment.cases=[traces,gaps]", "experiment.shapes=6", "sampler=map"]
    main(["experiment=calibration", f"output={tmp_path}/out", *sizes])
    ranks = pd.read_csv(tmp_path / "out/ranks.csv")
    assert ranks.groupby("case").size().to_dict() == {"gaps": 6, "traces": 6}
    assert ranks.band.mean() > 0.8
    assert ranks.area.between(0.01, 0.99).mean() > 0.7
    assert (tmp_path / "out/calibration.png").exists()


def test_an_unknown_case_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["experiment=calibration", f"output={tmp_path}/out", "experiment.cases=[cloud]"])
    assert "experiment.cases has cloud" in capsys.readouterr().err
