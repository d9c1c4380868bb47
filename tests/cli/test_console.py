import logging

from typer.testing import CliRunner

from flwr_vertical_gmm.cli import console
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.notices import logged_cautions_to


def test_a_logged_warning_is_shown_as_one_while_a_command_runs(capsys):
    log = logging.getLogger("flwr_vertical_gmm.forecasting.stages")
    with logged_cautions_to(console.warn):
        log.warning("Farm %s lacks its weather.", "a\x1b[2J")
    log.warning("The command has ended.")
    assert capsys.readouterr().err == "Warning: Farm a\\x1b[2J lacks its weather.\n"


def test_a_fits_remedies_name_flags(tmp_path):
    options = "--farms 2 --days 20 --stage none --protocol pooled --components 2 --max-iter 1"
    done = CliRunner().invoke(app, ["simulate", *options.split(), "--out", str(tmp_path / "out")])
    assert "(--max-iter, --tol)" in done.output
