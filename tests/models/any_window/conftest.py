import pytest

from support.cli import run


@pytest.fixture(scope="session")
def model(simulated_cells, tmp_path_factory):
    """What `train` makes of simulated cells when no method is named."""
    folder = tmp_path_factory.mktemp("model")
    run("train", simulated_cells, "--batteries", "cell1,cell2,cell3", "--out", folder)
    return folder
