import numpy as np
import pytest
from sklearn.datasets import load_wine

from gpasv_torch.cli.main import main


@pytest.fixture
def gpasv(capsys):
    def run(command, status=0):
        code = main(command.split())
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


@pytest.fixture
def wine(tmp_path, monkeypatch):
    """Three sources of wine data and a copy of the first, in the working folder."""
    frame = load_wine(as_frame=True).frame.sample(frac=1, random_state=0)
    valid, frame = frame[:70], frame[70:115]
    frame = frame.iloc[[*range(45), *range(15)]].assign(
        source=np.repeat(["a", "b", "c", "copy"], 15)
    )
    monkeypatch.chdir(tmp_path)
    frame.to_csv("train.csv", index=False)
    valid.to_csv("valid.csv", index=False)
    (tmp_path / "edges.csv").write_text("source,target\na,copy\n")
    (tmp_path / "players.csv").write_text("player,z,group\na,0,x\nb,1,x\nc,0,y\ncopy,0,y\n")
    return frame, valid
